use std::io::Write;
use std::process::{Command, Stdio};

use super::*;
use crate::graph::{Lists, order};
use crate::reachability::{Instructions, matrix};

/// A random graph, tests on it, and their answers by plain search.
fn sample(seed: u64, nodes: u32) -> (Layered, Tests, Vec<bool>) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let edges: Vec<_> = (1..nodes)
        .flat_map(|to| [to, to])
        .map(|to| (rng.u32(to.saturating_sub(nodes / 8 + 1)..to), to))
        .collect();
    let successors = order::successors(nodes, &edges);
    let graph = Layered::new(&successors, &order::breadth_first(&successors).unwrap());
    let mut tests = Tests { sources: Vec::new(), targets: Lists::new() };
    let (mut search, mut expected) = (order::Search::new(nodes), Vec::new());
    for _ in 0..500 {
        let (source, targets) = (rng.u32(..nodes), [rng.u32(..nodes), rng.u32(..nodes)]);
        let path =
            search.path(source, |node| targets.contains(&node), |node| successors.get(node).iter().copied());
        expected.push(path.is_some());
        tests.sources.push(graph.row_of[source as usize]);
        tests.targets.items.extend(targets.map(|node| graph.row_of[node as usize]));
        tests.targets.end_list();
    }
    assert!(expected.contains(&true) && expected.contains(&false));
    (graph, tests, expected)
}

#[test]
fn cpu_matrix_agrees_with_search() {
    for (seed, nodes) in [(1, 40), (2, 2048), (3, 5000)] {
        let (graph, tests, expected) = sample(seed, nodes);
        for instructions in [Instructions::Scalar, Instructions::Widest] {
            assert_eq!(matrix::answer(&graph, &tests, instructions, Default::default()), expected);
        }
    }
}

#[test]
fn blocks_cover_the_columns_within_the_capacity() {
    for (rows, capacity) in [(1, 1), (100, 100), (100_000, 3_000_000), (5000, usize::MAX)] {
        let mut covered = 0;
        for (first, words) in blocks(rows, capacity).unwrap() {
            assert_eq!(first, covered);
            assert!((rows - first) as usize * words as usize <= capacity);
            covered += words * 32;
        }
        assert!(covered >= rows);
    }
    assert!(blocks(100, 99).is_err());
}

#[test]
#[ignore = "needs g++; scripts/test runs it"]
fn kernels_run_on_the_host_agree_with_the_cpu() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("host_device");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src/reachability/host_device.cpp");
    let flags = ["-std=c++20", "-O1", "-pthread", "-Wall", "-Werror", "-fsanitize=address", source, "-o"];
    assert!(Command::new("g++").args(flags).arg(&program).status().unwrap().success());
    for (seed, nodes, capacity) in [(4, 70, 70), (5, 1500, 30_000), (6, 2500, 2500 * 79)] {
        let (graph, tests, _) = sample(seed, nodes);
        let blocks: Vec<u32> =
            blocks(nodes, capacity).unwrap().into_iter().flat_map(<[u32; 2]>::from).collect();
        let shape = [STRIP.0, STRIP.1, TESTS_PER_BLOCK, capacity as u32];
        let (edges, targets) = (&graph.predecessors, &tests.targets);
        let mut child = Command::new(&program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut input = child.stdin.take().unwrap();
        for array in [
            &shape[..],
            &blocks,
            &graph.layers,
            &edges.starts,
            &edges.items,
            &tests.sources,
            &targets.starts,
            &targets.items,
        ] {
            let numbers: Vec<String> = array.iter().map(u32::to_string).collect();
            writeln!(input, "{} {}", array.len(), numbers.join(" ")).unwrap();
        }
        let answers: Vec<bool> =
            child.wait_with_output().unwrap().stdout.iter().map(|&digit| digit == b'1').collect();
        assert_eq!(answers, matrix::answer(&graph, &tests, Instructions::Widest, Default::default()));
    }
}

#[test]
#[ignore = "needs NVRTC; scripts/test runs it"]
fn kernels_compile_with_nvrtc() {
    let ptx = compile().unwrap().to_src();
    assert!(ptx.contains(".entry closure") && ptx.contains(".entry test_constraints"));
}

#[test]
#[ignore = "needs a CUDA device"]
fn on_a_device_the_kernels_agree_with_search() {
    for (seed, nodes) in [(7, 40), (8, 5000), (9, 50_000)] {
        let (graph, tests, expected) = sample(seed, nodes);
        assert_eq!(answer(&graph, &tests).unwrap(), expected);
    }
}
