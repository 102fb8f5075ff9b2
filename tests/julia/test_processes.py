"""Start-up, signals, threads and exit, each in a Python process of its own."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pandapower as pp
import pytest

from grids import feeder, wind
from julia_stack import needs_julia

PRELUDE = f"""
import gc, os, signal, sys, threading, time
from concurrent.futures import ThreadPoolExecutor
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import numpy as np
from gridstep_bridge import runtime

def on_a_thread(job):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(job).result()
"""


def run(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stderr
    return done


def run_script(script, **environment):
    return run("-c", PRELUDE + textwrap.dedent(script), **environment)


def starts_julia(test):
    return pytest.mark.slow(needs_julia(test))


@starts_julia
@pytest.mark.parametrize("order", ["julia, numba", "numba, julia"])
def test_numba_and_julia_load_in_either_order(order):
    script = f"""
        def julia():
            return runtime.call("Base.sum", np.arange(4.0))
        def numba():
            import numba
            return numba.njit(lambda x: x.sum())(np.arange(4.0))
        print([step() for step in ({order}, {order})])
    """
    assert run_script(script).stdout == "[6.0, 6.0, 6.0, 6.0]\n"


@starts_julia
@pytest.mark.parametrize(
    ("threads", "start"), [("1", "start()"), ("2", "start()"), ("2", "on_a_thread(start)")]
)
def test_ctrl_c_stays_pythons(threads, start):
    script = f"""
        start = lambda: runtime.call("Base.Threads.nthreads")
        print({start}, signal.pthread_sigmask(signal.SIG_BLOCK, []))
        for pause in (time.sleep, lambda seconds: runtime.call("Base.sleep", seconds)):
            threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                for _ in range(600):
                    pause(0.1)
            except KeyboardInterrupt:
                print("interrupted", runtime.call("Base.max", 1, 2))
    """
    printed = run_script(script, PYTHON_JULIACALL_THREADS=threads).stdout
    assert printed.splitlines() == [f"{threads} set()", "interrupted 2", "interrupted 2"]


@starts_julia
@pytest.mark.parametrize("start", ["build()", "on_a_thread(build)"])
def test_engines_are_built_used_and_dropped_on_any_thread(start):
    script = f"""
        from julia_cases import shared_case
        from gridstep.physics.julia.engine import JuliaEngine
        case = shared_case("taps")
        settings, build = case.settings(300), lambda: case.engine(JuliaEngine)
        expected, first = case.engine().power_flows(settings), {start}
        def error(engine):
            found = engine.power_flows(settings)
            gc.collect()
            return np.abs(found - expected).max()
        with ThreadPoolExecutor(3) as pool:
            errors = list(pool.map(lambda _: error(build()), range(9)))
        errors += [error(first), on_a_thread(lambda: error(first))]
        print(max(errors) < 1e-7, runtime.call("kept_count"))
        print(runtime.call("has_extension"))
    """
    done = run_script(script, PYTHON_JULIACALL_THREADS="2")
    assert done.stdout == "True 1\nFalse\n"
    assert done.stderr.count("Julia is starting") == 1


@starts_julia
def test_an_unreachable_main_thread_and_a_fork_are_errors_and_no_crashes():
    script = """
        signal.signal(signal.SIGURG, lambda *_: None)
        def attempt():
            try:
                print(runtime.call("Base.max", 1, 2), flush=True)
            except runtime.JuliaFailure as failure:
                print(failure, flush=True)
        attempt()
        on_a_thread(attempt)
        if os.fork() == 0:
            attempt()
            os._exit(0)
        os.wait()
    """
    works, thread, fork = run_script(script).stdout.splitlines()
    assert (works, "main thread" in thread, "spawn" in fork) == ("2", True, True)


@starts_julia
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_embedded_engine_keeps_its_own_ipopt_after_julia_has_loaded_another():
    script = """
        from julia_cases import shared_case
        from gridstep.physics.julia.engine import JuliaEngine
        case = shared_case("voltage limits")
        problem = case.controls.candidates, case.objective, case.controls.present
        print(case.engine(JuliaEngine).relax(*problem).status, case.engine().relax(*problem).status)
        import ctypes, casadi
        folder = os.path.realpath(os.path.dirname(casadi.__file__))
        plugin = ctypes.CDLL(os.path.join(folder, "libcasadi_nlpsol_ipopt.so"))
        address = ctypes.cast(plugin.IpoptSolve, ctypes.c_void_p).value
        for line in open("/proc/self/maps"):
            first, last = (int(end, 16) for end in line.split()[0].split("-"))
            if first <= address < last:
                print(folder in line)
    """
    assert run_script(script).stdout == "optimal optimal\nTrue\n"


@starts_julia
def test_standard_output_holds_the_json_alone(tmp_path):
    net = feeder()
    pp.to_json(net, str(tmp_path / "grid.json"))
    wind(net).to_csv(tmp_path / "controls.csv", index=False)
    options = [
        "--controls",
        tmp_path / "controls.csv",
        "--method",
        "deflation",
        "--engine",
        "julia",
        "--json",
    ]
    done = run("-m", "gridstep", "solve", tmp_path / "grid.json", *options)
    assert json.loads(done.stdout)["status"] == "solved"
    assert "Julia is starting" in done.stderr


@starts_julia
def test_a_new_process_finds_the_relaxed_opf_precompiled(tmp_path):
    script = """
        import gridstep
        from grids import feeder, wind
        print(gridstep.solve(feeder(), wind(feeder()), "deflation", "julia", check=False).status)
    """
    run_script(script)  # precompiles, if that is still to do
    assert run_script(script, PYTHON_JULIACALL_TRACE_COMPILE=str(tmp_path / "trace")).stdout == "solved\n"
    compiled = (tmp_path / "trace").read_text().splitlines()
    assert sum("JuMP" in line or "MathOptInterface" in line for line in compiled) < 40
