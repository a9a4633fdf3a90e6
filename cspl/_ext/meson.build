cc = meson.get_compiler('c')
checked = get_option('checked').to_string('True', 'False')

cython_args = [
  '-I', meson.project_source_root(),
  '--shared=cspl._ext._shared',
  '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(checked),
  '-X', 'wraparound=False,cdivision=True,cpow=True,auto_pickle=False',
]
# Neither flag changes a result. They let loops with conditions and square roots vectorise.
c_args = cc.get_supported_arguments('-fno-trapping-math', '-fno-math-errno')

instruction_sets = {'': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  instruction_sets += {
    '_avx2': ['-mavx2', '-mfma'],
    '_avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=512'],
  }
endif

# Cython's memoryview support is most of a kernel's C, so it is compiled once and shared.
shared_source = custom_target(
  output: '_shared.c',
  command: [meson.get_compiler('cython').cmd_array(), '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module('_shared', shared_source, install: true, subdir: 'cspl/_ext')

foreach kernel : ['bspline', 'cpu', 'distinct', 'emicm', 'fellner_schall', 'pava', 'tally', 'irls', 'quadratic']
  variants = kernel in ['irls', 'quadratic'] ? instruction_sets : {'': []}
  foreach suffix, flags : variants
    py.extension_module(
      kernel + suffix,
      kernel + '.pyx',
      cython_args: cython_args + ['--module-name', 'cspl._ext.' + kernel + suffix],
      c_args: c_args + flags,
      dependencies: cc.find_library('m', required: false),
      install: true,
      subdir: 'cspl/_ext',
    )
  endforeach
  py.install_sources(kernel + '.pyi', subdir: 'cspl/_ext')
endforeach
py.install_sources('__init__.py', subdir: 'cspl/_ext')
