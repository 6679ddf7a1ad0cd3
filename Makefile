.PHONY: demo quick test shell docs

INSTALL = .venv/bin/pip install --quiet --constraint constraints.txt
CHECKOUT = $(INSTALL) --build-constraint constraints.txt --editable

demo: .venv/installed
	.venv/bin/python demos/photograph.py

quick: .venv/quick
	PATH="$(CURDIR)/.venv/bin:$$PATH" scripts/quick

test:
	scripts/with-stack scripts/test

shell:
	scripts/with-stack bash

docs: .venv/installed
	$(CHECKOUT) '.[docs]'
	PATH="$(CURDIR)/.venv/bin:$$PATH" scripts/build-docs

.venv/installed: setup.cfg pyproject.toml constraints.txt .python-version
	scripts/python -m venv --clear .venv
	$(INSTALL) pip setuptools
	$(CHECKOUT) '.[demo]'
	touch $@

.venv/quick: .venv/installed
	$(CHECKOUT) '.[quick]'
	touch $@
