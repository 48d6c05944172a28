install_subdir('poolreg', install_dir: py.get_install_dir(), install_tag: 'python-runtime')
