"""Questions about a table, with answers that can be pasted into a command or a call."""

import csv
import io
import itertools
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .._support.errors import DataError
from .formats import FORMAT_OPTIONS, SPLIT_NUMBER
from .options import Reading

_MOST_ANSWERS = 6
# The likeliest answer is shown with this many ways to settle what it leaves open.
_VARIATIONS = 3


class Answer(NamedTuple):
    """Options of `read_series` or `FileFormat`, and the clause that says when they are right."""

    options: Mapping[str, object]
    meaning: str


def _quoted(text: str) -> str:
    """Double quotes where they will do, since Windows' shells take them too."""
    if re.fullmatch(r"[\w.,:+/-]+", text):
        return text
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'


def _flag(name: str, value: object) -> str:
    if isinstance(value, list | tuple):
        if name == "missing":
            # Shells differ over quotes within quotes, and the reader joins such halves again.
            value = [p for v in value for p in (v.split(",") if SPLIT_NUMBER.fullmatch(v) else [v])]
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value or ["none"])
        value = line.getvalue()
    joint = "=" if str(value).startswith("-") else " "
    return f"--{name.replace('_', '-')}{joint}{_quoted(str(value))}"


def flags(options: Mapping[str, object]) -> str:
    return " ".join(itertools.starmap(_flag, options.items()))


def keywords(options: Mapping[str, object]) -> str:
    def written(name: str) -> str:
        value = options[name]
        return f"{name}={(list(value) or False) if isinstance(value, list | tuple) else value!r}"

    in_format = ", ".join(written(name) for name in options if name in FORMAT_OPTIONS)
    others = [written(name) for name in options if name not in FORMAT_OPTIONS]
    return ", ".join(others + [f"format=jp.FileFormat({in_format})"] * bool(in_format))


class AmbiguityError(DataError):
    """A table can be read in several ways. The likeliest answer is first."""

    def __init__(self, problem: str, answers: Sequence[Answer]) -> None:
        super().__init__(problem, answers)
        self.problem, self.answers = problem, answers

    def __str__(self) -> str:
        ways = "; or ".join(
            f"{flags(options)} (in Python, {keywords(options)}) if {meaning}"
            for options, meaning in self.answers
        )
        return f"{self.problem}. Add {ways}" if ways else self.problem

    def for_shell(self) -> str:
        """With each answer's flags on a line of their own."""
        if not self.answers:
            return self.problem
        lead = "Add one of these, the likeliest first:" if self.answers[1:] else "Add:"
        ways = [f"  {flags(options)}\n      if {meaning}" for options, meaning in self.answers]
        return "\n".join([f"{self.problem}. {lead}", *ways])


class _Trials:
    """Reads the table with each answer, to learn what more it needs and whether it works."""

    def __init__(self, attempt: Callable[[Reading], object], budget: int) -> None:
        self.attempt, self.budget = attempt, budget

    def completed(self, answer: Answer, reading: Reading, likeliest: bool) -> Iterator[Answer]:
        trial = reading.adding(answer.options)
        if trial == reading:
            return
        whole = Answer({name: trial.get(name) for name in answer.options}, answer.meaning)
        self.budget -= 1
        try:
            if self.budget >= 0:
                self.attempt(trial)
        except AmbiguityError as further:
            for place, following in enumerate(further.answers):
                for rest in self.completed(following, trial, likeliest and not place):
                    yield Answer(
                        {**whole.options, **rest.options}, f"{whole.meaning}, and {rest.meaning}"
                    )
        except DataError as error:
            # Dropping it for another fault of the file would put a wrong reading first.
            if likeliest:
                yield Answer(whole.options, f"{whole.meaning} (but then {error})")
        else:
            yield whole


def with_tried_answers(
    question: AmbiguityError, reading: Reading, attempt: Callable[[Reading], object], budget: int
) -> AmbiguityError:
    """The question, with answers that settle the questions behind it too.

    `attempt` is called at most `budget` times. Later answers are passed on as they are.
    """
    trials, answers = _Trials(attempt, budget), []
    for place, answer in enumerate(question.answers):
        complete = trials.completed(answer, reading, not place)
        for found in itertools.islice(complete, 1 if place else _VARIATIONS):
            if all(found.options != known.options for known in answers):
                answers.append(found)
    # In Python a new FileFormat replaces the user's own, so it must repeat what that held.
    given = {name: reading.get(name) for name in FORMAT_OPTIONS if reading.get(name)}
    answers = [
        Answer({**given, **options} if set(options) & set(FORMAT_OPTIONS) else options, meaning)
        for options, meaning in answers[:_MOST_ANSWERS]
    ]
    return AmbiguityError(question.problem, answers)
