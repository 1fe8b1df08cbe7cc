bench_sources = ['own.cpp']
bench_deps = [lfq_dep, dependency('benchmark')]

# Each peer is optional: name, header, and what it links with.
foreach peer : [
  ['boost', 'boost/lockfree/queue.hpp', []],
  ['moodycamel', 'concurrentqueue/concurrentqueue.h', []],
  ['readerwriterqueue', 'readerwriterqueue/readerwriterqueue.h', []],
  ['atomic_queue', 'atomic_queue/atomic_queue.h', []],
  ['xenium', 'xenium/vyukov_bounded_queue.hpp', []],
  ['libcds', 'cds/container/msqueue.h', cpp.find_library('cds', required: false)],
]
  if cpp.has_header(peer[1])
    bench_sources += 'peer_' + peer[0] + '.cpp'
    bench_deps += peer[2]
  endif
endforeach

ring_peer = dependency('libdpdk', required: false, include_type: 'system')
if ring_peer.found()
  bench_sources += 'peer_rte_ring.cpp'
  bench_deps += ring_peer
endif

executable('lfq_bench', bench_sources, dependencies: bench_deps, cpp_args: '-DNDEBUG')
