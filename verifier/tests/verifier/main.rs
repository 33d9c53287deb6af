mod anomalies;
mod exhaustive;
mod oracle;
mod random;
mod rounds;
