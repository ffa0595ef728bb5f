"""Every script in benchmarks/ runs at a tiny size, so that none can break unseen."""

import pytest
from helpers import ROOT, finish, launch

pytestmark = pytest.mark.serial
#: These have no table of their own. The others use them.
PARTS = {"baselines", "engineering", "jobs"}
SCRIPTS = sorted(path for path in ROOT.glob("benchmarks/*.py") if path.stem not in PARTS)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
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
