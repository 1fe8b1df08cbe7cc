# Relacy replaces the unsized operator delete, and switches stacks with longjmp.
lfq_model = executable('lfq_model', 'model.cpp', dependencies: lfq_dep,
  cpp_args: ['-fno-sized-deallocation', '-U_FORTIFY_SOURCE'], override_options: ['optimization=1'])
test('model', lfq_model, timeout: 600)
