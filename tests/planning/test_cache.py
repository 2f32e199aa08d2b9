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


@pytest.mark.long
def test_a_second_process_finds_the_code_unless_it_is_over_the_cap(tmp_path):
    def run(folder, megabytes):
        command = [sys.executable, "-c", PROGRAM, str(tmp_path / folder), megabytes]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()

    assert [run("roomy", "10"), run("roomy", "10")] == [["1.0", "False"], ["1.0", "True"]]
    assert run("tiny", "0.001") == ["1.0", "False"]
    assert sum(file.stat().st_size for file in (tmp_path / "tiny").iterdir()) < 1100


def test_a_bad_cap_is_named(tmp_path):
    with pytest.raises(ValueError, match="max_megabytes"):
        jq.cache_compilations(tmp_path, max_megabytes=0)
