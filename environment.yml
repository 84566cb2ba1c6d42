# conda env create -f environment.yml && conda activate fx_l2rom && pip install --no-deps .
name: fx_l2rom
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  - c-compiler
  - numpy>=2.0
  - scipy>=1.15
  - tqdm>=4.66
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - threadpoolctl>=3.5
  - hypothesis
  - pytest>=8
  - pytest-timeout
  - pytest-xdist
  - pip
