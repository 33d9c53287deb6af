// Runs the CUDA kernels on the host, a thread per CUDA thread, so that tests can check their logic.
// Reads length-prefixed arrays of numbers from standard input, and prints one digit per answer.
#include <barrier>
#include <iostream>
#include <thread>
#include <vector>

struct Index {
    unsigned x, y;
};
static thread_local Index threadIdx;
static Index blockIdx, blockDim;
static std::barrier<>* block_barrier;
#define __global__
#define __syncthreads() block_barrier->arrive_and_wait()

#include "kernels.cu"

template <class Kernel>
static void launch(unsigned blocks, Index shape, Kernel kernel) {
    blockDim = shape;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        std::barrier<> barrier(shape.x * shape.y);
        block_barrier = &barrier;
        std::vector<std::jthread> threads;
        for (unsigned thread = 0; thread < shape.x * shape.y; thread++) {
            threads.emplace_back([=] {
                threadIdx = {thread % shape.x, thread / shape.x};
                kernel();
            });
        }
    }
}

static std::vector<unsigned> read_array() {
    size_t length = 0;
    std::cin >> length;
    std::vector<unsigned> numbers(length);
    for (unsigned& number : numbers) std::cin >> number;
    return numbers;
}

int main() {
    const auto shape = read_array(), blocks = read_array(), layers = read_array();
    const auto edge_starts = read_array(), predecessors = read_array();
    const auto sources = read_array(), target_starts = read_array(), targets = read_array();
    // Set bits show up as wrong answers if a kernel reads a word that it did not write.
    std::vector<unsigned> matrix(shape[3], ~0u);
    std::vector<unsigned char> answers(sources.size());
    for (size_t block = 0; block < blocks.size(); block += 2) {
        const unsigned first = blocks[block], words = blocks[block + 1];
        launch((words + shape[0] - 1) / shape[0], {shape[0], shape[1]}, [&] {
            closure(layers.data(), layers.size() - 1, edge_starts.data(), predecessors.data(), first, words,
                    matrix.data());
        });
        launch((sources.size() + shape[2] - 1) / shape[2], {shape[2], 1}, [&] {
            test_constraints(sources.data(), target_starts.data(), targets.data(), sources.size(), first, words,
                             matrix.data(), answers.data());
        });
    }
    for (unsigned char answer : answers) std::cout << int(answer);
}
