"""Run the notebooks in full and keep their output. The tests run them in a reduced mode."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).with_name("notebooks").glob("*.ipynb"))

#: Run before a notebook, this has each model take a few short steps, once and with no compilation.
#: LOO needs 25 draws to be left after pmme's heaviest thinning.
REDUCED = """
import pymc

def briefly(*_, model=None, var_names=None, sample=pymc.sample, runs={}, **options):
    if model not in runs:
        runs[model] = sample(
            70, tune=0, chains=2, cores=1, random_seed=0, progressbar=False, model=model,
            var_names=var_names, nuts_sampler="pymc", init="adapt_diag", max_treedepth=1,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    return runs[model]

pymc.sample = briefly
"""


def execute(notebook, folder):
    NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        print(path.name)
        Path("output").mkdir(exist_ok=True)
        nbformat.write(execute(nbformat.read(path, as_version=4), "output"), path)
