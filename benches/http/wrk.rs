//! Requests a second and their 99th percentile, as `wrk` reports them.

use std::process::Command;

use crate::server::Server;

const TURNS: usize = 9;

/// Requests a second, and the 99th percentile in milliseconds.
fn load(server: &Server) -> [f64; 2] {
    let url = format!("http://{}", server.address);
    let wrk = Command::new("wrk").args(["-t1", "-c64", "-d1s", "--latency", &url]).output();
    let report = String::from_utf8(wrk.expect("this benchmark needs wrk").stdout).unwrap();
    assert!(!report.contains("errors") && !report.contains("Non-2xx"), "{report}");
    let after = |label| report.split_whitespace().skip_while(|word| *word != label).nth(1).unwrap();
    let (number, unit) = after("99%").split_at(after("99%").find(char::is_alphabetic).unwrap());
    let scale = match unit {
        "us" => 1e-3,
        "ms" => 1.0,
        _ => 1e3,
    };
    [after("Requests/sec:").parse().unwrap(), number.parse::<f64>().unwrap() * scale]
}

pub(crate) fn compare() {
    let names = ["fiber-tasks", "hyper"];
    let servers = names.map(Server::start);
    let turns = Vec::from_iter((0..TURNS).map(|_| servers.each_ref().map(load)));
    println!("| Server | Requests a second | 99th percentile |\n|---|--:|--:|");
    for (index, name) in names.into_iter().enumerate() {
        let [rate, tail] = [0, 1].map(|figure| {
            let mut values = Vec::from_iter(turns.iter().map(|turn| turn[index][figure]));
            values.sort_by(f64::total_cmp);
            values[TURNS / 2]
        });
        println!("| {name} | {rate:.0} | {tail:.2} ms |");
    }
    servers.into_iter().for_each(Server::stop);
}
