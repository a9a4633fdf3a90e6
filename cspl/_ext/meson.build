vectorised = ['irls', 'quadratic']  # compiled for each instruction set
kernels = vectorised + ['bspline', 'cpu', 'distinct', 'emicm', 'fellner_schall', 'lives', 'pava', 'tally']

cc = meson.get_compiler('c')
checked = get_option('checked').to_string('True', 'False')

directives = ','.join(
  'boundscheck=@0@,initializedcheck=@0@'.format(checked),
  'wraparound=False,cdivision=True,cpow=True,auto_pickle=False,binding=False',
)
# Neither flag changes a result. They let loops with conditions and square roots vectorise.
c_args = cc.get_supported_arguments('-fno-trapping-math', '-fno-math-errno')

instruction_sets = {'': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  instruction_sets += {
    '_avx2': ['-mavx2', '-mfma'],
    '_avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=512'],
  }
  if not (get_option('portable') or meson.is_cross_build()) and cc.has_argument('-march=native')
    widest = ''
    foreach suffix, macro : {'_avx2': '__AVX2__', '_avx512': '__AVX512VL__'}
      widest = cc.get_define(macro, args: '-march=native') == '' ? widest : suffix
    endforeach
    instruction_sets = {'': []} + {widest: instruction_sets[widest]}
  endif
endif

# Cython's memoryview support is most of a kernel's C, so it is compiled once and shared.
shared_source = custom_target(
  output: '_shared.c',
  command: [py, '-m', 'cython', '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module(
  '_shared',
  shared_source,
  override_options: ['optimization=1'],
  install: true,
  subdir: 'cspl/_ext',
)

# A module registers itself under the name that Cython knew, so variants share one that none has.
modules = {}
names = []
outputs = []
foreach kernel : kernels
  modules += {kernel: kernel in vectorised ? kernel + '_any' : kernel}
  names += kernel + '=' + modules[kernel]
  outputs += kernel + '.c'
endforeach
sources = custom_target(
  output: outputs,
  depfile: 'kernels.d',
  command: [py, files('translate.py'), '@OUTDIR@', directives, names],
)

foreach k : range(kernels.length())
  kernel = kernels[k]
  foreach suffix, flags : kernel in vectorised ? instruction_sets : {'': []}
    py.extension_module(
      kernel + suffix,
      sources[k],
      c_args: c_args + flags + '-DPyInit_@0@=PyInit_@1@'.format(modules[kernel], kernel + suffix),
      dependencies: cc.find_library('m', required: false),
      install: true,
      subdir: 'cspl/_ext',
    )
  endforeach
  py.install_sources(kernel + '.pyi', subdir: 'cspl/_ext')
endforeach
py.install_sources('__init__.py', subdir: 'cspl/_ext')
