# Each target builds the environment it needs, with only Python 3.11+ and make.
PYTHON ?= python3
# The path of an .npz file of EEG covariances, for one row of the Karcher benchmark.
EEG ?=

.PHONY: demo test bench notebooks clean

demo: .venv-plot/ready
	.venv-plot/bin/python -m pymanopt_continuation

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.paper_table2
	.venv-bench/bin/python -m benchmarks.drop_in
	.venv-bench/bin/python -m benchmarks.sweeps
	.venv-bench/bin/python -m benchmarks.paths
	.venv-bench/bin/python -m benchmarks.sparse
	.venv-bench/bin/python -m benchmarks.bifurcations
	.venv-bench/bin/python -m benchmarks.composite
	.venv-bench/bin/python -m benchmarks.constrained
	.venv-bench/bin/python -m benchmarks.knots
	.venv-bench/bin/python -m benchmarks.hock_schittkowski
	.venv-bench/bin/python -m benchmarks.karcher $(if $(EEG),--eeg $(EEG))
	.venv-bench/bin/python -m benchmarks.completion
	.venv-bench/bin/python -m benchmarks.completion_tables
	.venv-bench/bin/python -m benchmarks.completion_gaps
	.venv-bench/bin/python -m benchmarks.figure

notebooks: .venv-notebooks/ready
	.venv-notebooks/bin/jupyter execute --inplace notebooks/*.ipynb

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@

clean:
	rm -rf .venv-* build dist *.egg-info
