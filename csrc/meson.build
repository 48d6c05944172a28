# Instruction sets are chosen in the source (simd/each_level.hpp), so no -m flag appears here.
core = declare_dependency(
  include_directories: include_directories('include'),
  compile_args: meson.get_compiler('cpp').get_supported_arguments(
    '-ffp-contract=fast',
    '-fno-math-errno',
    '-fno-trapping-math',
  ),
  dependencies: dependency('threads'),
)
pybind11 = dependency('pybind11')

foreach name : ['simd', 'evidence', 'kernel', 'multiplex', 'missing', 'spline', 'fourier']
  if not import('fs').exists('bindings' / name + '.cpp')
    continue
  endif
  py.extension_module(
    '_' + name,
    'bindings' / name + '.cpp',
    include_directories: include_directories('bindings'),
    dependencies: [core, pybind11],
    install: true,
    subdir: 'poolreg/kernels',
  )
endforeach

install_subdir('include', install_dir: py.get_install_dir() / 'poolreg')
