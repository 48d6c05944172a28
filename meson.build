project(
  'poolreg',
  'cpp',
  'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.2.0',
  default_options: ['cpp_std=c++17', 'buildtype=release', 'warning_level=2'],
)

py = import('python').find_installation(pure: false)

subdir('csrc')
subdir('src')
