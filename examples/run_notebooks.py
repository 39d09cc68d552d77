"""Run the notebooks in full and keep their output. The tests run them in a reduced mode."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).with_name("notebooks").glob("*.ipynb"))

#: Run before a notebook, this makes every sampler take a few short steps, with no compilation.
REDUCED = """
import pymc

def briefly(sample=pymc.sample, **options):
    kept = {name: options[name] for name in ("model", "var_names") if name in options}
    return sample(
        30, tune=0, chains=2, cores=1, random_seed=0, progressbar=False, nuts_sampler="pymc",
        init="adapt_diag", max_treedepth=1, compile_kwargs={"mode": "FAST_COMPILE"}, **kept
    )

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
