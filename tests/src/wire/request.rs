//! Builds the messages that a client sends. An empty name is the unnamed statement or portal.

use bytes::BufMut;

pub fn frame(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag], untagged(body).as_slice()].concat()
}

/// A message of the startup phase, which has a length and no tag.
pub fn untagged(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

pub fn startup(version: u32, parameters: &[(&str, &str)]) -> Vec<u8> {
    let mut body = version.to_be_bytes().to_vec();
    for (name, value) in parameters {
        body.extend([text(name), text(value)].concat());
    }
    body.push(0);
    untagged(&body)
}

pub fn query(sql: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'Q', &text(sql))
}

pub fn parse(statement: &str, sql: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'P', &[text(statement), text(sql), vec![0, 0]].concat())
}

/// Parameters and results are in text.
pub fn bind(portal: &str, statement: &str, parameters: &[&str]) -> Vec<u8> {
    bind_for(portal, statement, parameters, false)
}

pub fn bind_for(portal: &str, statement: &str, parameters: &[&str], binary_rows: bool) -> Vec<u8> {
    let mut body = [text(portal), text(statement)].concat();
    put_values(&mut body, parameters);
    body.put_u16(1);
    body.put_u16(binary_rows.into());
    frame(b'B', &body)
}

/// A limit of 0 asks for all rows.
pub fn execute(portal: &str, limit: u32) -> Vec<u8> {
    frame(b'E', &[text(portal), limit.to_be_bytes().to_vec()].concat())
}

/// Parse, Bind and Execute, all unnamed.
pub fn run(sql: impl AsRef<[u8]>) -> Vec<u8> {
    [parse("", sql), bind("", "", &[]), execute("", 0)].concat()
}

pub fn describe_statement(name: &str) -> Vec<u8> {
    frame(b'D', &text(format!("S{name}")))
}

pub fn describe_portal(name: &str) -> Vec<u8> {
    frame(b'D', &text(format!("P{name}")))
}

pub fn close_statement(name: &str) -> Vec<u8> {
    frame(b'C', &text(format!("S{name}")))
}

pub fn close_portal(name: &str) -> Vec<u8> {
    frame(b'C', &text(format!("P{name}")))
}

pub fn sync() -> Vec<u8> {
    frame(b'S', &[])
}

pub fn flush() -> Vec<u8> {
    frame(b'H', &[])
}

pub fn terminate() -> Vec<u8> {
    frame(b'X', &[])
}

pub fn copy_data(data: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'd', data.as_ref())
}

pub fn copy_done() -> Vec<u8> {
    frame(b'c', &[])
}

pub fn copy_fail(reason: &str) -> Vec<u8> {
    frame(b'f', &text(reason))
}

/// Arguments and the result are in text.
pub fn function_call(oid: u32, arguments: &[&str]) -> Vec<u8> {
    let mut body = oid.to_be_bytes().to_vec();
    put_values(&mut body, arguments);
    body.put_u16(0);
    frame(b'F', &body)
}

fn put_values(body: &mut Vec<u8>, values: &[&str]) {
    body.put_u16(0);
    body.put_u16(values.len() as u16);
    for value in values {
        body.put_u32(value.len() as u32);
        body.put_slice(value.as_bytes());
    }
}

fn text(value: impl AsRef<[u8]>) -> Vec<u8> {
    [value.as_ref(), &[0]].concat()
}
