import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from jaxperturb._support.compile_cache import CompileCache

# Prints its result, and how many programs JAX took from the cache.
PROGRAM = """
import jax, numpy as np
import contextlib, jaxperturb as jp

jax.jit(lambda x: -x)(1)  # A notebook has usually compiled something already.
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
with contextlib.suppress(OSError):
    jp.keep_compiled_programs()
total = sum(int(jax.jit(lambda x: (x**2).sum())(np.arange(n))) for n in (2, 3, 4))
print(total, events.count("/jax/compilation_cache/cache_hits"))
"""


def python(home, *arguments, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=inherited | {"XDG_CACHE_HOME": str(home)} | variables,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return done.stdout.strip()


def key(number):
    return f"jit_f-{number:064x}"


def test_damaged_entries_are_replaced_quietly(tmp_path):
    assert python(tmp_path, "-c", PROGRAM) == "20 0"
    cut, flipped, _ = (tmp_path / "jaxperturb").iterdir()
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert python(tmp_path, "-c", PROGRAM) == "20 1"
    assert python(tmp_path, "-c", PROGRAM) == "20 3"


def test_the_users_own_folder_is_left_to_jax(tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}
    assert python(tmp_path, "-c", PROGRAM, **own) == "20 0"
    assert [path.name for path in tmp_path.iterdir()] == ["own"]
    assert len(list(tmp_path.glob("own/*-cache"))) == 3


def test_a_folder_that_cannot_be_made_or_has_gone(tmp_path):
    (tmp_path / "jaxperturb").write_text("a file")
    assert python(tmp_path, "-c", PROGRAM) == "20 0"
    cache = CompileCache(tmp_path / "gone")
    cache.put(key(0), b"program")
    cache.trim(0)
    assert cache.get(key(0)) is None


def test_the_least_recently_used_go_first(tmp_path):
    cache = CompileCache(tmp_path)
    for number in range(4):
        cache.put(key(number), bytes(1000))
        os.utime(next(tmp_path.glob(f"{key(number)}*")), (number, number))
    assert cache.get(key(0)) == bytes(1000)
    cache.trim(2500)
    assert [number for number in range(4) if cache.get(key(number))] == [0, 3]


def test_the_command_keeps_to_its_limit_and_deletes_only_programs(tmp_path):
    folder, survey = tmp_path / "jaxperturb", tmp_path / "survey.csv"
    survey.write_text("time,hare\n" + "".join(f"{i},{i % 5 + 1}\n" for i in range(30)))
    (folder / "data").mkdir(parents=True)
    others = {folder / "notes-cache", folder / "data" / f"{key(0)}-cache"}
    programs = {folder / f"{key(1)}-{end}" for end in ("cache", "checked", "checked." + "0" * 32)}
    for path in others | programs:
        path.write_bytes(bytes(100))
    python(tmp_path, "-m", "jaxperturb", "read", survey, JAX_COMPILATION_CACHE_MAX_SIZE="50")
    assert {path for path in folder.rglob("*") if path.is_file()} == others


def test_commands_at_once_never_read_part_of_an_entry(tmp_path):
    values = [bytes([number]) * 100_000 for number in range(3)]

    def command(value):
        cache, seen = CompileCache(tmp_path), set()
        for turn in range(100):
            cache.put(key(0), value)
            seen.add(cache.get(key(0)))
            if turn % 10 == 0:
                cache.trim(0)
        return seen

    with ThreadPoolExecutor(3) as pool:
        seen = set().union(*pool.map(command, values)) - {None}
    assert seen and seen <= set(values)
    assert len(list(tmp_path.iterdir())) <= 1
