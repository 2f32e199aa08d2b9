import subprocess
import sys

import pytest

import jaxq as jq

PROGRAM = """
import sys, jax, jaxq as jq
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jq.Exponential(1.0).mean  # Something is compiled before the cache is turned on.
jq.cache_compilations(sys.argv[1], max_megabytes=float(sys.argv[2]))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jq.MG1(0.5, jq.Exponential(1.0)).mean_wait(), any(hits))
"""


def run(folder, megabytes="10", warnings="error"):
    command = [sys.executable, "-W", warnings, "-c", PROGRAM, str(folder), megabytes]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


@pytest.mark.long
@pytest.mark.parametrize("kept", [0, 100])
def test_an_entry_that_was_cut_short_is_replaced(tmp_path, kept):
    run(tmp_path)
    for entry in tmp_path.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:kept])
    assert [run(tmp_path), run(tmp_path)] == [["1.0", "False"], ["1.0", "True"]]


@pytest.mark.long
def test_a_second_process_finds_the_code_unless_it_is_over_the_cap(tmp_path):
    assert [run(tmp_path / "roomy"), run(tmp_path / "roomy")] == [["1.0", "False"], ["1.0", "True"]]
    assert run(tmp_path / "tiny", "0.001", warnings="ignore") == ["1.0", "False"]
    assert sum(file.stat().st_size for file in (tmp_path / "tiny").iterdir()) < 1100


def test_a_bad_cap_is_named(tmp_path):
    with pytest.raises(ValueError, match="max_megabytes"):
        jq.cache_compilations(tmp_path, max_megabytes=0)
