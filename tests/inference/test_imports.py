import subprocess
import sys

import pytest

# What a worker meets when another one wins the race for ArviZ's file.
LOSING_THE_RACE = """
import sys

class Rival:
    wins = 1

    def find_spec(self, name, *_):
        if name == "arviz" and self.wins:
            self.wins -= 1
            raise FileNotFoundError("daily_warning.tmp")

sys.meta_path.insert(0, rival := Rival())
from hicksian.inference import imports
print(imports.{name}().__name__, rival.wins)
"""


@pytest.mark.bayesian
@pytest.mark.parametrize("name", ["pymc", "nutpie"])
@pytest.mark.long
def test_an_import_survives_a_race_between_workers(name):
    code = LOSING_THE_RACE.format(name=name)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == [name, "0"], done.stderr
