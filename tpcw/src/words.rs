//! The vocabulary and the random draws that the loader, the store and the browsers share.

use std::ops::RangeInclusive;

use rand::Rng;

#[rustfmt::skip]
pub const SUBJECTS: [&str; 24] = [
    "ARTS", "BIOGRAPHIES", "BUSINESS", "CHILDREN", "COMPUTERS", "COOKING", "HEALTH", "HISTORY",
    "HOME", "HUMOR", "LITERATURE", "MYSTERY", "NON-FICTION", "PARENTING", "POLITICS", "REFERENCE",
    "RELIGION", "ROMANCE", "SELF-HELP", "SCIENCE-NATURE", "SCIENCE-FICTION", "SPORTS", "YOUTH",
    "TRAVEL",
];
pub const SHIPPING: [&str; 6] = ["AIR", "UPS", "FEDEX", "SHIP", "COURIER", "MAIL"];
pub const CARDS: [&str; 5] = ["VISA", "MASTERCARD", "DISCOVER", "AMEX", "DINERS"];
pub const COUNTRIES: i32 = 92;

const SYLLABLES: [&str; 10] = ["BA", "OG", "AL", "RI", "RE", "SE", "AT", "UL", "IN", "NG"];

/// Spells a number, padded with zeros to `width` digits, one syllable for each digit.
pub fn syllables(number: i32, width: usize) -> String {
    let digits = format!("{:0width$}", number.unsigned_abs());
    digits.bytes().map(|digit| SYLLABLES[usize::from(digit - b'0')]).collect()
}

/// A customer's user name and password.
pub fn credentials(customer: i32) -> (String, String) {
    let name = syllables(customer, 0);
    (name.clone(), name.to_lowercase())
}

/// TPC-W's NURand over `1..=last`, which favours some numbers.
pub fn skewed(rng: &mut impl Rng, mask: i32, last: i32) -> i32 {
    (rng.random_range(0..=mask) | rng.random_range(1..=last)) % last + 1
}

pub fn pick<T: Copy, const N: usize>(rng: &mut impl Rng, choices: [T; N]) -> T {
    choices[rng.random_range(0..N)]
}

pub fn letters(rng: &mut impl Rng, length: RangeInclusive<usize>) -> String {
    drawn(rng, b'a'..=b'z', length)
}

pub fn digits(rng: &mut impl Rng, length: RangeInclusive<usize>) -> String {
    drawn(rng, b'0'..=b'9', length)
}

/// Letters with spaces among them.
pub fn prose(rng: &mut impl Rng, length: RangeInclusive<usize>) -> String {
    let text = drawn(rng, b'a'..=b'z' + 5, length);
    text.chars().map(|letter| if letter.is_ascii_lowercase() { letter } else { ' ' }).collect()
}

fn drawn(
    rng: &mut impl Rng,
    alphabet: RangeInclusive<u8>,
    length: RangeInclusive<usize>,
) -> String {
    let length = rng.random_range(length);
    (0..length).map(|_| char::from(rng.random_range(alphabet.clone()))).collect()
}
