// The bit-matrix closure and the constraint tests, for one block of columns.
//
// Rows are numbered by depth, so a row's ancestors are all in earlier layers and the matrix is
// triangular. `matrix` holds rows `first_column..rows`, each of `words` 32-bit words. Bit c of a row
// says that row `first_column + c` is an ancestor.

// Each thread block owns a strip of blockDim.x words and walks down the layers. Its threads take a
// layer's rows in turn, and meet at the barrier before the next layer reads them. Strips never read
// each other, so blocks need no synchronisation.
extern "C" __global__ void closure(const unsigned* layers, unsigned layer_count, const unsigned* starts,
                                   const unsigned* predecessors, unsigned first_column, unsigned words,
                                   unsigned* matrix) {
    const unsigned word = blockIdx.x * blockDim.x + threadIdx.x;
    const unsigned strip_first = first_column + blockIdx.x * blockDim.x * 32;
    for (unsigned layer = 0; layer < layer_count; layer++) {
        const unsigned end = layers[layer + 1];
        // The whole block takes this branch together, so all its threads reach the same barriers.
        if (end <= strip_first) continue;
        const unsigned begin = layers[layer] > strip_first ? layers[layer] : strip_first;
        for (unsigned row = begin + threadIdx.y; row < end && word < words; row += blockDim.y) {
            unsigned ancestors = 0;
            // Predecessors are listed highest first.
            for (unsigned edge = starts[row]; edge < starts[row + 1] && predecessors[edge] >= strip_first; edge++) {
                const unsigned from = predecessors[edge] - first_column;
                ancestors |= matrix[(unsigned long long)from * words + word];
                if (from / 32 == word) ancestors |= 1u << (from % 32);
            }
            matrix[(unsigned long long)(row - first_column) * words + word] = ancestors;
        }
        __syncthreads();
    }
}

// One thread per side of a constraint: does the head of one span reach any exit of the other?
extern "C" __global__ void test_constraints(const unsigned* sources, const unsigned* starts,
                                            const unsigned* targets, unsigned count, unsigned first_column,
                                            unsigned words, const unsigned* matrix, unsigned char* answers) {
    const unsigned test = blockIdx.x * blockDim.x + threadIdx.x;
    if (test >= count || sources[test] < first_column) return;
    const unsigned column = sources[test] - first_column;
    if (column / 32 >= words) return;
    unsigned found = 0;
    for (unsigned at = starts[test]; at < starts[test + 1]; at++) {
        if (targets[at] > sources[test]) {
            found |= matrix[(unsigned long long)(targets[at] - first_column) * words + column / 32] >> (column % 32);
        }
    }
    answers[test] = found & 1;
}
