.PHONY: demo test shell

demo: .venv/installed
	.venv/bin/python demos/photograph.py

test:
	scripts/with-stack scripts/test

shell:
	scripts/with-stack bash

.venv/installed: setup.cfg
	python3 -m venv .venv
	.venv/bin/pip install --quiet --editable '.[demo]'
	touch $@
