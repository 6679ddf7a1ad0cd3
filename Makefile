.PHONY: demo test shell docs

demo: .venv/installed
	.venv/bin/python demos/photograph.py

test:
	scripts/with-stack scripts/test

shell:
	scripts/with-stack bash

docs: .venv/installed
	.venv/bin/pip install --quiet --editable '.[docs]'
	PATH="$(CURDIR)/.venv/bin:$$PATH" scripts/build-docs

.venv/installed: setup.cfg
	python3 -m venv .venv
	.venv/bin/pip install --quiet --editable '.[demo]'
	touch $@
