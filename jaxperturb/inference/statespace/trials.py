"""Short fits of many forms, each made once."""

import dataclasses
import itertools
from collections.abc import Sequence

from ..._support.progress import Tick
from .contenders import Contender, Field, budget_for, improved, in_parallel
from .family import build
from .forms import Data, Form
from .prices import price_of

# A lag in log evidence that will not be made up.
HOPELESS = 12.0
# And one that may be, once the rest of the model is right.
NARROW_LOSS = 6.0


@dataclasses.dataclass(frozen=True)
class Trials:
    """Short fits, which show what is worth finishing."""

    data: Data
    flows: Sequence[bool]
    densities: Sequence[str]
    known_period: float | None
    tick: Tick
    # Whether to fit accounts that lag a little. They change intervals, but hardly forecasts.
    with_rivals: bool
    # The first rounds of plain forms, from which like forms go on.
    openings: dict[Form, Contender] = dataclasses.field(default_factory=dict)
    fitted: dict[Form, Contender] = dataclasses.field(default_factory=dict)

    def _plain(self, form: Form) -> Form:
        """A form whose weights mean nearly the same, and whose rounds are the cheapest."""
        kind = form._replace(flow=self.flows[-1], density=self.densities[0])
        return kind._replace(outliers=False, taylor=False)

    def started(self, form: Form) -> Contender:
        return Contender(
            form, *build(self.data, form), price_of(self.data, form, self.known_period)
        )

    def _opened(self, form: Form) -> Contender:
        return improved(self.started(form), budget_for(self.data).shared)

    def _trial(self, form: Form) -> Contender:
        start = self.started(form)
        if like := self.openings.get(self._plain(form)):
            start = dataclasses.replace(start, progress=like.progress, rounds=like.rounds)
        return improved(start, budget_for(self.data).trial - start.rounds)

    def of(self, forms: Sequence[Form]) -> list[Contender]:
        """In the order of `forms`. No form is fitted twice."""
        fitted, size = self.fitted, self.data.slopes
        fresh = [form for form in dict.fromkeys(forms) if form not in fitted]
        if budget_for(self.data).shared:
            new = [f for f in dict.fromkeys(map(self._plain, fresh)) if f not in self.openings]
            self.openings.update(
                (c.form, c) for c in in_parallel(self._opened, new, size, self.tick)
            )
        fitted |= {c.form: c for c in in_parallel(self._trial, fresh, size, self.tick)}
        return [fitted[form] for form in forms]

    def of_every_kind(self, form: Form) -> list[Contender]:
        kinds = itertools.product(self.flows, self.densities)
        forms = [form._replace(flow=flow, density=density) for flow, density in kinds]
        return self.of([f for f in forms if not (f.flow and f.dependence.for_maps)] or forms)

    def finished(self, field: Field) -> list[Contender]:
        rounds = budget_for(self.data).finishing
        return in_parallel(lambda c: improved(c, rounds), field, self.data.slopes, self.tick)
