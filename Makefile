# The first of these interpreters that is a supported version builds the environment.
PYTHON ?= $(shell for python in python3 python3.12 python3.11 python3.13 python; do \
	$$python -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null \
	&& echo $$python && break; done)
VENV := .venv
BIN := $(VENV)/bin

# The pinned versions are those of Python 3.11, and pybullet has wheels only there.
ON_3_11 = $(shell $(BIN)/python -c 'import sys; print("yes" * (sys.version_info < (3, 12)))')
PIP = $(BIN)/python -m pip install --quiet $(if $(ON_3_11),--constraint constraints.txt)
EXTRAS = dev,docs,hic,http,rl,cvxpy,optuna$(if $(ON_3_11),$(COMMA)bullet)
COMMA := ,

.PHONY: install demo test test-s3 lint docs bench-tools peers constraints clean

install: $(VENV)/.installed

demo: install
	$(BIN)/dask-opt tune --example digits

# Two processes fill two cores, so BLAS's own threads would only spin. The tests start hundreds of
# interpreters, which need cached bytecode even where an image turns that off.
test: $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-s3: $(VENV)/s3
	PYTHONPATH=$(abspath $(VENV)/s3) $(BIN)/python -m pytest tests/storage/test_urls.py

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/oxlint --deny-warnings workflows/dashboard
	$(BIN)/mypy dask_opt

# Every page is read anew, so that no warning hides in Sphinx's cache.
docs: $(VENV)/.tools
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs/_site . build/docs
	@echo "The manual is in build/docs/index.html."

bench-tools: $(VENV)/.tools
	$(PIP) --editable '.[bench]'

# Optuna's GPSampler, HEBO and Stable-Baselines3 need NumPy 2, so they live apart.
# HEBO's own pins are too old for the others, and it runs without them.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement benchmarks/peers.txt
	.venv-peers/bin/python -m pip install --quiet --no-deps HEBO==0.3.6

constraints: bench-tools $(VENV)/s3
	{ $(BIN)/python -m pip list --format freeze --exclude dask-opt --exclude pip; \
	  $(BIN)/python -m pip list --format freeze --path $(VENV)/s3; } \
		| awk -F== '!seen[tolower($$1)]++' | sort -f -t= -k1,1 > constraints.txt

clean:
	rm -rf $(VENV) .venv-peers build dist docs/reference *.egg-info

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "dask-opt needs Python 3.11, 3.12 or 3.13." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing dask-opt into $(VENV); the first time takes a few minutes."
	$(PIP) --editable .
	@touch $@

$(VENV)/.tools: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing dask-opt, its extras and the test tools into $(VENV)."
	$(PIP) --editable '.[$(EXTRAS)]'
	@touch $@ $(VENV)/.installed

# botocore needs an older python-dateutil than constraints.txt pins, so S3's packages live apart.
$(VENV)/s3: $(VENV)/.tools
	rm -rf $@
	grep -v '^python-dateutil==' constraints.txt > $@.txt
	$(BIN)/python -m pip install --quiet --target $@ $(if $(ON_3_11),--constraint $@.txt) \
		s3fs 'moto[s3]' flask flask-cors
