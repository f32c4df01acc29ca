import subprocess
import sys

SLOW = {"filelock", "hil.rigs.kinds", "hil.run.model_check", "numba", "scipy"}


def test_a_fast_run_with_baselines_and_no_compiled_controller_imports_nothing_that_is_slow(write_plan, tmp_path):
    code = "import sys, hil; hil.run_plan(sys.argv[1], fast=True, out=sys.argv[2]); print(*sys.modules)"
    plan, out = write_plan(duration_s=0.3), tmp_path / "out"
    done = subprocess.run([sys.executable, "-c", code, plan, out], capture_output=True, text=True, check=True)
    assert (out / "reference.npz").exists()
    assert not SLOW & set(done.stdout.split())
