"""Every script in benchmarks/ runs at a tiny size, so that none can break unseen."""

import pytest
from helpers import ROOT, finish, launch

pytestmark = pytest.mark.serial
#: These have no table of their own. The others use them.
PARTS = {"baselines", "engineering", "jobs"}
SCRIPTS = sorted(path for path in ROOT.glob("benchmarks/*.py") if path.stem not in PARTS)
#: The long ones, which are worth running under mpirun; and speed.py, which must refuse that.
PARALLEL = {"estimators", "posteriors", "problems", "speed"}
RUNS = [(path, ranks) for path in SCRIPTS for ranks in (1, 2)[: 1 + (path.stem in PARALLEL)]]


@pytest.mark.parametrize(("script", "ranks"), RUNS, ids=lambda value: getattr(value, "stem", value))
def test_a_benchmark_prints_its_table(script, ranks, folder):
    code = f"""
        import runpy, sys
        sys.argv = [{str(script)!r}, "--tiny"]
        runpy.run_path(sys.argv[0], run_name="__main__")
    """
    result = finish(launch(code, folder, ranks))
    if script.stem == "speed" and ranks == 2:  # It starts its two ranks itself.
        assert "without mpirun" in result.stderr
        return
    assert result.returncode == 0, result.stderr
    rows = [line for line in result.stdout.splitlines() if line.startswith("|")]
    assert len(rows) > 2
    assert rows[1].startswith("|---")
    assert "nan" not in result.stdout.split()
