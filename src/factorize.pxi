# Tells a column's labels apart by their addresses.

from libc.stdint cimport uint64_t


def number_words(const Py_ssize_t[::1] words, Py_ssize_t most):
    """Number the words as they first appear. Return the numbers, and where each first stands.

    If more than `most` differ, return None.
    """
    cdef int bits = 4
    while 1 << bits < 4 * most:
        bits += 1
    results = np.empty(words.shape[0], np.intp), np.empty(most, np.intp)
    cdef Py_ssize_t[::1] numbers = results[0], firsts = results[1]
    cdef Py_ssize_t[::1] table = np.full(1 << bits, -1, np.intp)
    cdef Py_ssize_t i, slot, count = 0
    for i in range(words.shape[0]):
        slot = <uint64_t>words[i] * 0x9E3779B97F4A7C15ULL >> (64 - bits)
        while table[slot] >= 0 and words[firsts[table[slot]]] != words[i]:
            slot = (slot + 1) & ((1 << bits) - 1)
        if table[slot] < 0:
            if count == most:
                return None
            table[slot], firsts[count] = count, i
            count += 1
        numbers[i] = table[slot]
    return results[0], results[1][:count]
