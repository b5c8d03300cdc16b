//! Makes a script from a seed.

use pgchorus_tests::wire::*;
use rand::prelude::*;

use super::statements::{COPY_DATA, COPY_IN, GROUPS, SAVEPOINTS, TRANSACTIONS, WITH_PARAMETER};
use super::{Script, Step};

/// Each with a character that is not ASCII. That of SJIS ends in the byte of a backslash.
const ENCODINGS: [(&str, &[u8]); 4] =
    [("UTF8", "é".as_bytes()), ("UTF8", "€".as_bytes()), ("LATIN1", b"\xE9"), ("SJIS", b"\x95\\")];
const STATEMENT_NAMES: [&str; 4] = ["", "", "s1", "s2"];
const PORTAL_NAMES: [&str; 4] = ["", "", "p1", "p2"];
/// The OIDs of `int4div` and `set_config`, which are the same in every version.
const DIVIDE: u32 = 154;
const SET_CONFIG: u32 = 2078;

pub fn generate(seed: u64) -> Script {
    let mut random = StdRng::seed_from_u64(seed);
    let (encoding, character) = ENCODINGS[random.random_range(0..ENCODINGS.len())];
    let conforming = if random.random_bool(0.8) { "on" } else { "off" };
    let settings = vec![
        ("client_encoding", encoding),
        ("standard_conforming_strings", conforming),
        ("backslash_quote", "on"),
    ];
    let version = if random.random_bool(0.7) { PROTOCOL_3_0 } else { PROTOCOL_3_2 };
    // Each script dwells on a few groups, so that their statements meet one another.
    let weights = GROUPS.map(|group| group.0 * [1, 1, 6][random.random_range(0..3)]);
    let mut generator = Generator { random, character, weights, steps: Vec::new() };
    for _ in 0..generator.random.random_range(5..30) {
        generator.request();
    }
    Script { version, settings, steps: generator.steps }
}

struct Generator {
    random: StdRng,
    character: &'static [u8],
    weights: [u32; GROUPS.len()],
    steps: Vec<Step>,
}

impl Generator {
    fn request(&mut self) {
        match self.random.random_range(0..25) {
            0..5 => self.query(1),
            5..10 => {
                let count = self.random.random_range(2..6);
                self.query(count);
            }
            10..17 => self.batch(),
            17 => self.copy_in(),
            18 => self.function_call(),
            22 => self.procedure(),
            // Chance alone would seldom open a block, or bring a failed one to a good end.
            19 | 20 => self.send(query("BEGIN; SAVEPOINT a")),
            21 => self.send(query("ROLLBACK TO a")),
            _ => self.send_one([query("COMMIT"), query("ROLLBACK TO a; COMMIT")]),
        }
        if self.random.random_bool(0.4) {
            self.steps.push(Step::Wait);
        }
    }

    fn query(&mut self, count: usize) {
        let statements: Vec<_> = (0..count).map(|_| self.statement()).collect();
        let ending: &[u8] = if self.random.random_bool(0.3) { b";\n" } else { b"" };
        self.send(query([&statements.join(&b"; "[..]), ending].concat()));
    }

    /// Extended-protocol messages, usually with their Sync.
    fn batch(&mut self) {
        for _ in 0..self.random.random_range(1..5) {
            let (statement, portal) = (self.pick(&STATEMENT_NAMES), self.pick(&PORTAL_NAMES));
            match self.random.random_range(0..20) {
                0..8 => {
                    let sql = self.statement_for("");
                    self.steps.push(Step::Send(vec![
                        parse("", sql),
                        bind("", "", &[]),
                        execute("", 0),
                    ]));
                }
                8..13 => self.prepare_and_run(statement, portal),
                13 | 14 => {
                    self.send(bind(portal, statement, &[]));
                    self.execute(portal);
                }
                15 => self.execute(portal),
                16 => {
                    let sql = self.statement_for(statement);
                    self.send(parse(statement, sql));
                }
                17 => self.send_one([describe_statement(statement), describe_portal(portal)]),
                18 => self.send_one([close_statement(statement), close_portal(portal)]),
                _ => self.send(flush()),
            }
            if self.random.random_bool(0.1) {
                self.steps.push(Step::Wait);
            }
        }
        if self.random.random_bool(0.85) {
            self.send(sync());
        }
    }

    /// After DO or CALL, a node runs the rest of the batch in a block. That is a documented
    /// difference, so what follows here is nothing that needs one, such as LOCK or SET LOCAL.
    fn procedure(&mut self) {
        let templates = GROUPS.iter().flat_map(|group| group.1).filter(|sql| is_procedure(sql));
        let mut statements = vec![*templates.choose(&mut self.random).expect("procedures")];
        let after =
            ["BEGIN", "COMMIT", "ROLLBACK", "SAVEPOINT a", "END AND CHAIN", "SELECT note(?)"];
        statements.extend((0..self.pick(&[0, 1, 2])).map(|_| self.pick(&after)));
        let mut messages = Vec::new();
        for template in statements {
            messages.extend([parse("", self.fill(template)), bind("", "", &[]), execute("", 0)]);
        }
        messages.extend([sync(), close_statement(""), close_portal("")]);
        self.steps.push(Step::Send(messages));
    }

    fn prepare_and_run(&mut self, statement: &str, portal: &str) {
        let (sql, parameters) = if self.random.random_bool(0.25) {
            (self.pick(WITH_PARAMETER).into(), vec![self.pick(&["0", "1", "7", "8", "x"])])
        } else {
            (self.statement_for(statement), Vec::new())
        };
        if self.random.random_bool(0.7) {
            self.steps.push(Step::Send(vec![close_statement(statement), close_portal(portal)]));
        }
        self.send(parse(statement, sql));
        let binary_rows = self.random.random_bool(0.3);
        self.send(bind_for(portal, statement, &parameters, binary_rows));
        if self.random.random_bool(0.3) {
            self.send_one([describe_statement(statement), describe_portal(portal)]);
        }
        for _ in 0..self.pick(&[0, 1, 1, 1, 1, 2]) {
            self.execute(portal);
        }
    }

    fn execute(&mut self, portal: &str) {
        let limit = self.pick(&[0, 0, 1, 2]);
        self.send(execute(portal, limit));
    }

    /// One step, since a COPY that no data follows ends the connection. The data is sent whether or
    /// not the COPY starts.
    fn copy_in(&mut self) {
        let is_extended = self.random.random_bool(0.5);
        let mut messages = if is_extended {
            let name = "copy";
            vec![
                close_statement(name),
                parse(name, COPY_IN),
                bind(name, name, &[]),
                execute(name, 0),
            ]
        } else {
            let mut statements: Vec<_> =
                (0..self.pick(&[0, 0, 1, 2])).map(|_| self.statement()).collect();
            statements.insert(self.random.random_range(0..=statements.len()), COPY_IN.into());
            vec![query(statements.join(&b"; "[..]))]
        };
        if is_extended && self.random.random_bool(0.5) {
            messages.push(sync());
        }
        for _ in 0..self.random.random_range(0..3) {
            let data = self.pick(COPY_DATA);
            messages.push(copy_data(self.fill(data)));
        }
        messages.push(if self.random.random_bool(0.8) { copy_done() } else { copy_fail("no") });
        self.steps.push(Step::Send(messages));
        if is_extended {
            self.send(sync());
        }
    }

    fn function_call(&mut self) {
        self.send_one([
            function_call(DIVIDE, &["6", "2"]),
            function_call(DIVIDE, &["6", "0"]),
            function_call(SET_CONFIG, &["application_name", "called", "f"]),
            function_call(0, &[]),
        ]);
    }

    fn statement(&mut self) -> Vec<u8> {
        let template = self.template();
        self.fill(template)
    }

    /// A statement to parse under `name`. SQL's EXECUTE runs `s1`, and a node refuses transaction
    /// control by that route. Procedures are left to [`Self::procedure`].
    fn statement_for(&mut self, name: &str) -> Vec<u8> {
        loop {
            let template = self.template();
            let is_control = TRANSACTIONS.contains(&template) || SAVEPOINTS.contains(&template);
            if !(is_procedure(template) || name == "s1" && is_control) {
                return self.fill(template);
            }
        }
    }

    fn template(&mut self) -> &'static str {
        let groups: Vec<_> = GROUPS.iter().zip(self.weights).collect();
        let (group, _) =
            groups.choose_weighted(&mut self.random, |group| group.1).expect("weights");
        self.pick(group.1)
    }

    fn fill(&mut self, template: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        for character in template.chars() {
            match character {
                '?' => bytes.push(self.random.random_range(b'1'..=b'5')),
                'é' => bytes.extend(self.character),
                ascii => bytes.push(ascii as u8),
            }
        }
        bytes
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    fn send(&mut self, message: Vec<u8>) {
        self.steps.push(Step::Send(vec![message]));
    }

    fn send_one<const N: usize>(&mut self, choices: [Vec<u8>; N]) {
        let message = self.pick(&choices);
        self.send(message);
    }
}

fn is_procedure(template: &str) -> bool {
    template.starts_with("DO ") || template.starts_with("CALL ")
}
