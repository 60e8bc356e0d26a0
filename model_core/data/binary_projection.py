"""The pass over complete binary networks: eight cells become a byte, and a table gives their weighted sum."""

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple

WORD_BITS = 32


def byte_tables(weights: Floats) -> Floats:
    """(ceil(rows / 8), columns, 256): for each eight rows, the sum of every choice among them."""
    padded = np.pad(weights, ((0, -len(weights) % 8), (0, 0))).reshape(-1, 8, weights.shape[1])
    bits = (np.arange(256) >> np.arange(8)[:, None] & 1).astype(float)
    return np.ascontiguousarray(padded.swapaxes(1, 2) @ bits)


@kernel
def add_each_subject(
    block: Array,
    cells: Integers,
    mirrors: Integers,
    time_tables: Floats,
    design: Floats,
    sums: Floats,
    kept: Array,
    totals: Array,
) -> int:
    """Add subjects of `block` (N, T, n * n) to `sums` (p + 1, K, E), and put their projections in `kept`.

    `totals` (N, E) is empty, or zeros that become each edge's sum over time. Stops at a subject whose bytes
    are not symmetric zeros and ones, and returns how many came before it.
    """
    codes, row = np.empty((len(time_tables), len(cells)), np.uint8), np.empty(len(cells))
    packed = np.empty(block.shape[2], np.uint8)
    for i in range(len(block)):
        for group in range(len(codes)):
            binary = _pack(block[i], 8 * group, 1, packed)
            if not (binary and _pick_edges(packed, cells, mirrors, codes[group])):
                return i
            if len(totals):
                # `_pack` repeats a row past the last time.
                _add_bit_counts(codes[group], (1 << min(8, block.shape[1] - 8 * group)) - 1, totals[i])
        for k in range(time_tables.shape[1]):
            row[:] = 0.0
            for group in range(len(codes)):
                table, patterns = time_tables[group, k], codes[group]
                if table[255] != 0.0:
                    for e in range(len(row)):
                        row[e] += table[patterns[e]]
            for column in range(design.shape[1]):
                add_multiple(design[i, column], row, sums[column, k])
            if len(kept):
                copy = kept[i, k]
                for e in range(len(row)):
                    copy[e] = row[e]
    return len(block)


def add_across_subjects(
    block: Array, cells: Integers, mirrors: Integers, phi: Floats, design: Floats, sums: Floats, totals: Array
) -> int:
    """`add_each_subject` without the projections. Summing over subjects first takes far fewer look-ups."""
    for start in range(0, len(block), WORD_BITS):
        subjects, part = slice(start, start + WORD_BITS), np.zeros_like(sums)
        weights = np.zeros((WORD_BITS, design.shape[1]))
        weights[: len(design[subjects])] = design[subjects]
        networks = block[subjects].reshape(-1, block.shape[2])
        if not _add_word(networks, cells, mirrors, phi, byte_tables(weights), part, totals[subjects]):
            return start
        sums += part
    return len(block)


@kernel
def _add_word(
    networks: Array,
    cells: Integers,
    mirrors: Integers,
    phi: Floats,
    subject_tables: Floats,
    sums: Floats,
    totals: Array,
) -> bool:
    """`networks` (subjects * T, n * n) are those of as many subjects as a word has bits, or fewer."""
    n_times, n_cells = len(phi), networks.shape[1]
    packed, square = np.empty(n_cells, np.uint8), np.empty(n_cells, np.uint32)
    words, row = np.empty(len(cells), np.uint32), np.empty(len(cells))
    # Bit i of digits[d, e] is binary digit d of subject i's running total, so one word counts for them all.
    digits = np.zeros((int(np.log2(n_times + 0.5)) + 1, len(cells)), np.uint32)
    for h in range(n_times):
        square[:] = 0
        for bit in range(0, len(networks) // n_times, 8):
            if not _pack(networks, bit * n_times + h, n_times, packed):
                return False
            for c in range(n_cells):
                square[c] |= np.uint32(packed[c]) << np.uint32(bit)
        if not _pick_edges(square, cells, mirrors, words):
            return False
        for column in range(len(sums)):
            t0, t1 = subject_tables[0, column], subject_tables[1, column]
            t2, t3 = subject_tables[2, column], subject_tables[3, column]
            for e in range(len(row)):
                word = words[e]
                row[e] = t0[word & 255] + t1[word >> 8 & 255] + t2[word >> 16 & 255] + t3[word >> 24 & 255]
            for k in range(phi.shape[1]):
                if phi[h, k] != 0.0:
                    add_multiple(phi[h, k], row, sums[column, k])
        for d in range(len(digits) if len(totals) else 0):
            digit = digits[d]
            for e in range(len(words)):
                digit[e], words[e] = digit[e] ^ words[e], digit[e] & words[e]
    for i in range(len(totals)):
        total = totals[i]
        for d in range(len(digits)):
            digit, mask, worth = digits[d], np.uint32(1 << i), np.float32(1 << d)
            for e in range(len(total)):
                total[e] += worth if np.uint32(digit[e] & mask) else np.float32(0.0)
    return True


@kernel
def _add_bit_counts(codes: Array, mask: int, totals: Array) -> None:
    for e in range(len(codes)):
        pairs = np.uint8(codes[e] & mask)
        pairs = np.uint8(pairs - (pairs >> 1 & 0x55))
        fours = np.uint8((pairs & 0x33) + (pairs >> 2 & 0x33))
        totals[e] += np.float32(np.uint8(fours + (fours >> 4) & 0x0F))


@kernel
def _pack(networks: Array, first: int, step: int, packed: Array) -> bool:
    """Make eight rows the bits of `packed`, and say whether they hold only zeros and ones.

    Past the end the first row is read again; the tables give those bits no weight.
    """
    at = np.arange(first, first + 8 * step, step)
    at[at >= len(networks)] = first
    r0, r1, r2, r3 = networks[at[0]], networks[at[1]], networks[at[2]], networks[at[3]]
    r4, r5, r6, r7 = networks[at[4]], networks[at[5]], networks[at[6]], networks[at[7]]
    seen = np.uint8(0)
    # Reading the rows side by side keeps eight loads from memory in flight.
    for c in range(len(packed)):
        b0, b1, b2, b3, b4, b5, b6, b7 = r0[c], r1[c], r2[c], r3[c], r4[c], r5[c], r6[c], r7[c]
        packed[c] = b0 | b1 << 1 | b2 << 2 | b3 << 3 | b4 << 4 | b5 << 5 | b6 << 6 | b7 << 7
        seen = np.uint8(seen | b0 | b1 | b2 | b3 | b4 | b5 | b6 | b7)
    return bool(seen <= 1)


@kernel
def _pick_edges(square: Array, cells: Integers, mirrors: Integers, picked: Array) -> bool:
    """Fill `picked` (E,) from a flattened matrix, and say whether the mirror cells agree."""
    differences = np.uint32(0)
    for e in range(len(cells)):
        picked[e] = square[np.uint64(cells[e])]
    for e in range(len(mirrors)):
        differences |= picked[e] ^ square[np.uint64(mirrors[e])]
    return bool(differences == 0)
