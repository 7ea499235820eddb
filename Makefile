PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LOWEST := .venv/lowest
STAMP := $(shell date +%Y-%m-%d_%H-%M-%S)
RUN := runs/quickstart/$(STAMP)
RETRAIN := $(patsubst configs/recipe/%.yaml,retrain/%,$(wildcard configs/recipe/*/*.yaml))

.PHONY: run test test-lowest install checkpoints figures benchmark $(RETRAIN)

run: $(READY)  ## Train a small detector and sweep it against the baselines.
	$(BIN)/python train.py model=gram_vmbp trainer.max_steps=300 calibration_steps=300 output_dir=$(RUN)/train
	$(BIN)/python evaluate.py 'checkpoint={name:$(RUN)/train/best.ckpt,label:trained/gram_vmbp}' \
		'detectors=[lmmse,ep,kbest,vmbp]' 'snr_db=[8,10,12,14,16]' iteration_snr_db=null \
		output_dir=$(RUN)/sweep
	@echo "The plot is $(RUN)/sweep/ser.png"
	@echo "The TensorBoard logs are in $(RUN); view them with: $(BIN)/tensorboard --logdir runs"

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.compile_kernels
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
	$(MAKE) test-lowest

test-lowest: $(LOWEST)/.installed  ## Run a detector on the lowest NumPy, SciPy and Numba allowed.
	PYTHONPATH=$(LOWEST)/packages NUMBA_CACHE_DIR=$(LOWEST)/kernels OMP_NUM_THREADS=1 \
		$(BIN)/python -m tests.lowest_versions

$(LOWEST)/.installed: $(READY) tests/lowest_versions.py
	rm -rf $(LOWEST)
	mkdir -p $(LOWEST)
	$(BIN)/python -m tests.lowest_versions --requirements > $(LOWEST)/requirements.txt
	$(BIN)/pip install -q --no-compile --no-warn-conflicts --only-binary :all: \
		--target $(LOWEST)/packages -r $(LOWEST)/requirements.txt
	touch $@

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@

retrain/general/slot_vmbp: $(if $(filter checkpoints,$(MAKECMDGOALS)),retrain/general/beam_vmbp)

checkpoints: $(RETRAIN)  ## Retrain every shipped checkpoint; -j runs several at once.

$(RETRAIN): retrain/%: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python train.py experiment=$(*D) model=$(*F) seed=0 \
		trainer.enable_progress_bar=false output_dir=runs/checkpoints/$(STAMP)/$*
	mkdir -p checkpoints/$(*D)
	cp runs/checkpoints/$(STAMP)/$*/best.ckpt checkpoints/$*.ckpt.new
	mv checkpoints/$*.ckpt.new checkpoints/$*.ckpt

figures: $(READY)  ## Regenerate the figures in docs/figures; it resumes where it stopped.
	$(BIN)/vmbp-figures --output runs/figures --publish docs/figures

benchmark: $(READY)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/decoder.py
	$(BIN)/python benchmarks/receiver.py
