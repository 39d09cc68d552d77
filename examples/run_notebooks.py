"""Run the notebooks in full and keep their output. The tests run them in a reduced mode."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).with_name("notebooks").glob("*.ipynb"))

#: Run before a notebook, this has each model take a few short steps, with no compilation.
#: LOO needs 25 draws.
REDUCED = """
import pymc
import pytensor
from pmme._bayesian.interpreted import Interpreted

def briefly(*_, sample=pymc.sample, **options):
    return sample(
        4, tune=0, chains=2, cores=1, random_seed=0, progressbar=False, nuts_sampler="pymc",
        init="adapt_diag", max_treedepth=1, compute_convergence_checks=False,
    )

def interpret_briefly(self, sample=Interpreted.sample, **options):
    return sample(self, draws=70, tune=20, chains=2, maxdepth=2, random_seed=0, progressbar=False)

pymc.sample, Interpreted.sample = briefly, interpret_briefly
pytensor.config.mode, pytensor.config.cxx = "FAST_COMPILE", ""
"""


def execute(notebook, folder):
    resources = {"metadata": {"path": folder}}
    return NotebookClient(notebook, record_timing=False, resources=resources).execute()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        print(path.name)
        Path("output").mkdir(exist_ok=True)
        nbformat.write(execute(nbformat.read(path, as_version=4), "output"), path)
