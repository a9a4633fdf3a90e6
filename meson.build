project(
  'cspl',
  'c',
  license: 'MIT',
  meson_version: '>=1.2',
  default_options: ['buildtype=release'],
)

py = import('python').find_installation(pure: false)

subdir('cspl/_ext')

uninstalled = ['_ext', '__pycache__']
foreach package : [
  '_api', '_cli', '_data', '_fitting', '_likelihoods', '_terms', '_formula', '_inference', '_io', '_model', '_plots',
  '_npmle', '_results', '_results/report', '_solver', '_sources', 'datasets',
]
  uninstalled += package / '__pycache__'
endforeach
install_subdir('cspl', install_dir: py.get_install_dir(), exclude_directories: uninstalled)
