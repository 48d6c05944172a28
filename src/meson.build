py.extension_module(
  'cython_api',
  'poolreg/kernels/cython_api.pyx',
  include_directories: includes,
  link_with: libraries,
  link_args: trim['cython_api'],
  override_options: ['cython_language=cpp'],
  install: true,
  subdir: 'poolreg/kernels',
)

install_subdir(
  'poolreg',
  exclude_files: 'kernels/cython_api.pyx',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
)
