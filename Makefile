# Every target first sets up what it needs; docs/install.md says how.
WITH := bash scripts/with-env.sh

.PHONY: demo test lint bench lock

demo:
	@$(WITH) fem -- mpirun -n 2 fx-l2rom run diffusion --out results/diffusion --force

# Tests that keep ranks busy need both cores. Status 5 means that PYTEST_ADDOPTS left a part no test.
test:
	@$(WITH) fem test -- python -m pytest -m 'not ranks' -n 2 --dist loadfile || [ $$? = 5 ]
	@$(WITH) fem test -- python -m pytest -m ranks || [ $$? = 5 ]

lint:
	@$(WITH) fem dev -- sh -c 'ruff check && ruff format --check && mypy && lint-imports'

bench:
	@$(WITH) fem bench -- python benchmarks/run_all.py

lock:
	@$(WITH) fem dev -- bash scripts/lock.sh
