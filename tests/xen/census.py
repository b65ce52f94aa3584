"""Counts the memory that is in use. A node's size would hide a leak in the room that is free."""
import re
from collections import Counter

from traffic import daemon_pids

# Once a cache has been shrunk, no slab is held for a CPU, and its count of objects is exact.
KERNEL_TABLES = """
    sync; echo 3 >/proc/sys/vm/drop_caches; sleep 1
    for cache in /sys/kernel/slab/*; do [ -L $cache ] || echo 1 >$cache/shrink; done
    echo 1 >/proc/sys/vm/stat_refresh; cat /proc/slabinfo /proc/zoneinfo /proc/vmstat
"""
EXPLAINED_PAGES = ["free_pages", "anon_pages", "file_pages", "slab_reclaimable",
                   "slab_unreclaimable", "page_table_pages"]

# Each chunk of glibc's heaps has its size in its second word, whose lowest bit says that the chunk
# before it is in use. A thread's heap starts at a multiple of 64 MiB, with its arena's address and
# its length. All other private memory counts in full, and large blocks are part of that.
HEAP_WALK = r"""
    import os, re, struct, sys
    FIRST_CHUNK_OF_THREAD = 0x8d0

    def bytes_free(heap, at):
        free = size = 0
        while at < len(heap):
            [word] = struct.unpack_from("Q", heap, at + 8)
            free += 0 if word & 1 else size
            size = word & ~7
            assert 0 < size <= len(heap) - at, "this is not a chunk"
            at += size
        return free + size

    for pid in sys.argv[1:]:
        status, maps = (open(f"/proc/{pid}/{name}").read() for name in ("status", "maps"))
        memory = os.open(f"/proc/{pid}/mem", os.O_RDONLY)
        used = 1024 * int(re.search(r"VmData:\s+(\d+)", status)[1])
        spans = re.findall(r"^(\w+)-(\w+) .*\[heap\]$", maps, re.M)
        start, end = int(spans[0][0], 16), int(spans[-1][1], 16)
        used -= bytes_free(os.pread(memory, end - start, start), 0)
        for place in re.findall(r"^(\w+[048c]000000)-\w+ rw-p 0+ 00:00 0 *$", maps, re.M):
            start = int(place, 16)
            arena, _, length = struct.unpack("3Q", os.pread(memory, 24, start))
            if start < arena < start + FIRST_CHUNK_OF_THREAD:
                used -= bytes_free(os.pread(memory, length, start), FIRST_CHUNK_OF_THREAD)
        print(status.split()[1], used)
"""


def kernel_census(guest):
    """The live objects of each slab cache, and the pages that the kernel holds outside them."""
    text = guest.run(KERNEL_TABLES).stdout

    def total(pattern):
        return sum(map(int, re.findall(pattern, text, re.M)))

    census = Counter()
    for cache, objects in re.findall(r"^(\S+) +(\d+) .* : tunables ", text, re.M):
        census[cache] += int(objects)
    free_on_cpus = total(r"^ +count: +(\d+)$")
    census["pages"] = (total(r"^ +managed +(\d+)$") - free_on_cpus -
                       sum(total(rf"^nr_{name} (\d+)$") for name in EXPLAINED_PAGES))
    return census


def daemon_bytes(dom0):
    """What each daemon has allocated and not freed."""
    lines = dom0.python(HEAP_WALK, *daemon_pids(dom0)).stdout.splitlines()
    return {name: int(used) for name, used in map(str.split, lines)}
