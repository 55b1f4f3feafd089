import _thread
import logging
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.backends.native import kernel
from jaxlyap.engine.driver import chunks
from tests.oracles import HENON_HEILES_START as X0

HH = jl.models.HenonHeiles()


def test_the_bits_dont_depend_on_where_the_calls_end(monkeypatch):
    whole = jl.spectrum(HH, X0, 2000)
    monkeypatch.setattr(chunks, "_SECONDS", 1e-9)
    cut = jl.spectrum(HH, X0, 2000)
    for a, b in zip(jax.tree.leaves(whole), jax.tree.leaves(cut), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_member_doesnt_depend_on_the_others_or_on_its_wave(monkeypatch):
    starts = X0 + 1e-3 * np.random.default_rng(0).normal(size=(300, 4))
    whole = jl.spectrum(HH, starts, 300)
    monkeypatch.setattr(chunks, "_WAVE", 1)
    monkeypatch.setattr(chunks, "_WAVE_BYTES", 0)
    np.testing.assert_array_equal(jl.spectrum(HH, starts[:6:-1], 300).history, whole.history[:6:-1])


def test_ctrl_c_ends_a_long_run(interruptible):
    jl.spectrum(HH, X0, 1)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        jl.spectrum(HH, X0, 1e8)


def test_the_bar_shows_on_request_and_not_in_a_pipe(capsys):
    jl.spectrum(HH, X0, 100)
    assert capsys.readouterr().err == ""
    jl.spectrum(HH, X0, 100, progress=True)
    assert "spectrum   0%" in capsys.readouterr().err


def test_other_starts_parameters_and_lengths_compile_nothing(caplog, monkeypatch):
    def run(g, x0, t):
        system = jl.Hamiltonian(lambda q, p, g: p @ p / 2 + g * (q @ q) ** 2, params=g)
        jl.spectrum(system, x0, t, dt=0.05 * g, transient=t / 2)
        jl.clvs(system, x0, t, dt=0.05 * g, transient=t / 2, key=int(t))

    written, module_for = [], kernel.module_for
    monkeypatch.setattr(kernel, "module_for", lambda *given, **rest: written.append(1) or module_for(*given, **rest))
    run(1.0, [0.5, 0.1], 10)
    assert written
    written.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        run(1.1, [0.4, 0.2], 370)
    assert not written
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_more_than_2_to_the_31_steps():
    result = jl.spectrum(jl.Map(lambda x: -x), 1.0, 2**31 + 1, tau=2**20, samples=2)
    assert (result.state[0], result.exponents[0], result.times[-1]) == (-1, 0, 2**31 + 1)


@pytest.mark.slow
def test_single_precision_warns_once_when_64_bit_mode_is_off():
    call = "r = jl.spectrum(jl.Map(lambda x: x / 2), 1, 9).exponents; print(r.dtype, r[0])"
    code = f"import jaxlyap as jl\n{call}\n{call}\n{call.replace('9', '1e7')}"
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAX_ENABLE_X64": "0"}, capture_output=True, text=True
    )
    assert done.stderr.count("LyapunovWarning") == 1
    assert "ValueError: t is 1e+07 intervals of tau, but with JAX's 64-bit mode off" in done.stderr
    assert done.stdout.split()[0] == "float32"
    assert float(done.stdout.split()[1]) == pytest.approx(-np.log(2), rel=1e-6)
