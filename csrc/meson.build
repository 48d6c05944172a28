cpp = meson.get_compiler('cpp')
includes = include_directories('include', 'bindings', 'c_api')

# Most of a module's code is also in others: pybind11, threads, the evidence engine. So sources are
# compiled together, in two units that share little and can be built side by side.
units = {
  'engine': ['bindings/evidence.cpp', 'bindings/multiplex.cpp', 'c_api/evidence.cpp'],
  'kernels': [
    'bindings/simd.cpp',
    'bindings/kernel.cpp',
    'bindings/missing.cpp',
    'bindings/spline.cpp',
    'bindings/fourier.cpp',
    'bindings/prevalence.cpp',
    'bindings/planning.cpp',
    'c_api/smoothing.cpp',
  ],
}

libraries = []
modules = {}
foreach unit, sources : units
  library = static_library(
    unit,
    sources,
    include_directories: includes,
    # Instruction sets are chosen in the source (simd/each_level.hpp), so no -m flag appears here.
    cpp_args: cpp.get_supported_arguments(
      '-ffp-contract=fast',
      '-fno-math-errno',
      '-fno-trapping-math',
      '-ffunction-sections',
      '-fdata-sections',
    ),
    dependencies: [dependency('pybind11'), dependency('threads'), py.dependency()],
    gnu_symbol_visibility: 'inlineshidden',
    override_options: ['unity=on', 'unity_size=100'],
  )
  libraries += library
  foreach source : sources
    if source.startswith('bindings/')
      modules += {'_' + import('fs').stem(source): library}
    endif
  endforeach
endforeach

# A module exports its own entry point alone, so the linker can drop the rest of the unit.
trim = {}
foreach name : modules.keys() + ['cython_api']
  configure_file(input: 'exports.in', output: name + '.map', configuration: {'name': name})
  trim += {name: []}
  if host_machine.system() == 'linux'
    trim += {name: ['-Wl,--gc-sections', '-Wl,--version-script=' + meson.current_build_dir() / name + '.map']}
  endif
endforeach

foreach name, library : modules
  py.extension_module(
    name,
    link_whole: library,
    link_args: trim[name],
    install: true,
    subdir: 'poolreg/kernels',
  )
endforeach

install_subdir('include', install_dir: py.get_install_dir() / 'poolreg')
