# Instruction sets are chosen in the source (simd/each_level.hpp), so no -m flag appears here.
core = declare_dependency(
  include_directories: include_directories('include', 'bindings'),
  compile_args: meson.get_compiler('cpp').get_supported_arguments(
    '-ffp-contract=fast',
    '-fno-math-errno',
    '-fno-trapping-math',
  ),
  dependencies: dependency('threads'),
)
pybind11 = dependency('pybind11')

foreach name : [
  'simd', 'evidence', 'kernel', 'multiplex', 'missing', 'spline', 'fourier', 'prevalence', 'planning',
]
  py.extension_module(
    '_' + name,
    'bindings' / name + '.cpp',
    dependencies: [core, pybind11],
    install: true,
    subdir: 'poolreg/kernels',
  )
endforeach

install_subdir('include', install_dir: py.get_install_dir() / 'poolreg')
