name: epilib
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - arviz-stats>=0.6
  - charset-normalizer>=3.3
  - gmpy2>=2.2
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - loky>=3.5
  - matplotlib>=3.9
  - mpmath>=1.3
  - nbclient>=0.10
  - nbformat>=5.10
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - pooch>=1.8
  - rdata>=0.11
  - scipy>=1.14
  - sympy>=1.14
  - tqdm>=4.66
  - pip
  - pip:
      - .
