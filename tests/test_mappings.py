import jax
import pytest

from jaxperturb._support import mappings


@pytest.mark.parametrize(("used", "traces"), [(40, 1), (60, 2), (None, 1)])
def test_programs_are_dropped_only_when_room_runs_short(used, traces, tmp_path, monkeypatch):
    (tmp_path / "limit").write_text("100\n")
    if used:
        (tmp_path / "maps").write_text("a mapping\n" * used)
    monkeypatch.setattr(mappings, "_MAPPINGS", tmp_path / "maps")
    monkeypatch.setattr(mappings, "_LIMIT", tmp_path / "limit")
    traced = []

    @jax.jit
    def doubled(x):
        traced.append(x)
        return 2 * x

    assert doubled(1.0) == 2
    mappings.make_room_for_programs()
    assert doubled(2.0) == 4 and len(traced) == traces
