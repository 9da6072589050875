"""An array where an option belongs is refused by the option's name."""

import numpy as np
import pytest

import dre_tt as dre

FINITE, STEADY = (dre.Problem(-1, 1, 1, t_final=t_final) for t_final in (1, np.inf))


def made(**options):
    return dre.compensator(dre.solve(STEADY), dre.kalman(STEADY), dt=0.1, **options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("solver", lambda **option: dre.track(dre.solve(FINITE), state=[1], **option)),
        ("solver", lambda **option: dre.simulate(dre.solve(FINITE), [1], **option)),
        ("solver", lambda **option: dre.simulate(made(), [1], t_final=1, **option)),
        ("solver", lambda **option: dre.open_loop(FINITE, [1], **option)),
        ("current", made),
        ("indefinite", lambda **option: dre.Problem(-1, 1, 1, t_final=1, **option)),
        ("dtype", lambda **option: dre.export_gains(dre.solve(FINITE), "gains.h", **option)),
        ("dtype", lambda **option: dre.export_gains(made(), "rig.h", **option)),
        ("dt", lambda **option: dre.dlqr(1, 1, 1, 1, **option)),
        ("dt", lambda **option: dre.dlqe(1, 1, 1, 1, 1, **option)),
    ],
)
def test_an_array_as_an_option(name, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dre.InputError, match=f"^{name} is "):
        call(**{name: np.ones((2, 2))})
