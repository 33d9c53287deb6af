//! The SAT side of the search.

use rustsat::solvers::{Solve, SolveIncremental, SolverResult};
use rustsat::types::{Clause, Lit, TernaryVal};
use rustsat_batsat::BasicSolver;

use crate::options::Deadline;

pub(super) struct Sat {
    solver: BasicSolver,
    clauses: Vec<Vec<Lit>>,
    variables: u32,
    deadline: Deadline,
}

fn solver(deadline: Deadline) -> BasicSolver {
    let mut solver = BasicSolver::default();
    solver.batsat_mut().cb_mut().set_stop(move || deadline.passed());
    solver
}

impl Sat {
    pub fn new(deadline: Deadline) -> Sat {
        Sat { solver: solver(deadline), clauses: Vec::new(), variables: 0, deadline }
    }

    /// A new literal. The solver tries variables false first, so the sign decides its first guess.
    pub fn literal(&mut self, first_guess: bool) -> Lit {
        self.variables += 1;
        Lit::new(self.variables - 1, first_guess)
    }

    pub fn add(&mut self, clause: Vec<Lit>) {
        // Adding a clause to this solver cannot fail.
        _ = self.solver.add_clause_ref(clause.as_slice());
        self.clauses.push(clause);
    }

    /// Whether the clauses can be met; `None` if time ran out.
    pub fn solve(&mut self) -> Option<bool> {
        match self.solver.solve() {
            Ok(SolverResult::Sat) => Some(true),
            Ok(SolverResult::Unsat) => Some(false),
            _ => None,
        }
    }

    pub fn holds(&self, literal: Lit) -> bool {
        matches!(self.solver.lit_val(literal), Ok(TernaryVal::True))
    }

    /// The numbers of some clauses that cannot all be met.
    pub fn core(&self) -> Vec<usize> {
        let mut solver = solver(self.deadline);
        let selectors: Vec<Lit> = (self.variables..).take(self.clauses.len()).map(Lit::positive).collect();
        for (clause, &selector) in self.clauses.iter().zip(&selectors) {
            _ = solver.add_clause(clause.iter().copied().chain([!selector]).collect::<Clause>());
        }
        match (solver.solve_assumps(&selectors), solver.core()) {
            (Ok(SolverResult::Unsat), Ok(core)) => {
                core.iter().map(|l| (l.vidx32() - self.variables) as usize).collect()
            }
            _ => (0..self.clauses.len()).collect(),
        }
    }
}
