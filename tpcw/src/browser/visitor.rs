//! What an emulated visitor clicks and types, given the page in front of them.

use hyper::Method;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::http::Click;
use super::mix::Interaction::{self, *};
use crate::database::Scale;
use crate::words::{CARDS, COUNTRIES, SHIPPING, SUBJECTS};
use crate::words::{credentials, digits, letters, pick, skewed, syllables};

pub struct Visitor {
    pub rng: StdRng,
    scale: Scale,
    /// `None` until a new visitor has registered.
    pub customer: Option<i32>,
    /// The book that was last opened.
    item: i32,
}

macro_rules! fields {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name.to_owned(), $value.to_string())),*] };
}

impl Visitor {
    pub fn new(rng: StdRng, scale: Scale) -> Self {
        Self { rng, scale, customer: None, item: 1 }
    }

    /// Four in five sessions are those of a returning customer.
    pub fn begin_session(&mut self) {
        self.customer = self.rng.random_bool(0.8).then(|| self.known_customer());
    }

    pub fn click(&mut self, next: Interaction, last: Interaction, page: &str) -> Click {
        let rng = &mut self.rng;
        let (method, path, fields) = match next {
            Home => (Method::GET, "/", Vec::new()),
            NewProducts => (Method::GET, "/new", fields!["subject" => pick(rng, SUBJECTS)]),
            BestSellers => (Method::GET, "/best", fields!["subject" => pick(rng, SUBJECTS)]),
            ProductDetail => {
                // The list's links come before the promotion's, which do for an empty list.
                let list = page.split_once("</table>").map_or(page, |(list, _)| list);
                let linked = numbers_after(list, "/product?item=").choose(rng).copied();
                self.item = linked.unwrap_or(self.item);
                (Method::GET, "/product", fields!["item" => self.item])
            }
            SearchRequest => (Method::GET, "/search", Vec::new()),
            SearchResults => (Method::GET, "/results", self.search()),
            ShoppingCart => (Method::POST, "/cart", self.cart(last, page)),
            CustomerRegistration => (Method::GET, "/register", Vec::new()),
            BuyRequest => {
                (Method::POST, "/buy", self.customer.map_or_else(|| registration(rng), login))
            }
            BuyConfirm => (Method::POST, "/confirm", payment(rng)),
            OrderInquiry => (Method::GET, "/orders", Vec::new()),
            OrderDisplay => (
                Method::POST,
                "/orders",
                login(self.customer.unwrap_or_else(|| self.known_customer())),
            ),
            AdminRequest => (Method::GET, "/admin", fields!["item" => self.item]),
            AdminConfirm => {
                let cost = f64::from(rng.random_range(100..=999_999)) / 100.0;
                let [image, thumbnail] = [(); 2].map(|()| letters(rng, 8..=40));
                let fields = fields!["item" => self.item, "cost" => cost, "image" => image, "thumbnail" => thumbnail];
                (Method::POST, "/admin", fields)
            }
        };
        Click { method, path, fields }
    }

    fn known_customer(&mut self) -> i32 {
        let steps = (self.scale.customers / 2500).max(1).ilog(4);
        skewed(&mut self.rng, (1024 << (2 * steps)) - 1, self.scale.customers)
    }

    fn search(&mut self) -> Vec<(String, String)> {
        let (rng, items) = (&mut self.rng, self.scale.items);
        let mask = [63, 511, 4095, 32_767, 524_287][items.ilog10().clamp(3, 7) as usize - 3];
        match rng.random_range(0..3) {
            0 => fields!["by" => "author", "term" => syllables(skewed(rng, mask, items / 10), 7)],
            1 => fields!["by" => "title", "term" => syllables(skewed(rng, mask, items / 5), 7)],
            _ => fields!["by" => "subject", "term" => pick(rng, SUBJECTS)],
        }
    }

    fn cart(&mut self, last: Interaction, page: &str) -> Vec<(String, String)> {
        match last {
            ProductDetail => fields!["add" => self.item],
            ShoppingCart => {
                let items = numbers_after(page, "name=\"qty_");
                let least = i32::from(items.len() == 1);
                let count =
                    |item| (format!("qty_{item}"), self.rng.random_range(least..=10).to_string());
                items.into_iter().map(count).collect()
            }
            _ => Vec::new(),
        }
    }
}

fn login(customer: i32) -> Vec<(String, String)> {
    let (user, password) = credentials(customer);
    fields!["user" => user, "password" => password]
}

fn registration(rng: &mut StdRng) -> Vec<(String, String)> {
    let person = fields![
        "register" => "",
        "first_name" => letters(rng, 8..=15),
        "last_name" => letters(rng, 8..=15),
        "phone" => digits(rng, 9..=16),
        "email" => format!("{}@mail.example", letters(rng, 8..=15)),
        "born" => format!("{}-06-15", rng.random_range(1930..2005)),
    ];
    [person, address(rng)].concat()
}

fn payment(rng: &mut StdRng) -> Vec<(String, String)> {
    let card = fields![
        "card" => pick(rng, CARDS),
        "card_number" => digits(rng, 16..=16),
        "card_name" => letters(rng, 14..=30),
        "card_expiry" => format!("{}-01-01", rng.random_range(2030..2040)),
        "shipping" => pick(rng, SHIPPING),
    ];
    if rng.random_bool(0.05) { [card, address(rng)].concat() } else { card }
}

fn address(rng: &mut StdRng) -> Vec<(String, String)> {
    fields![
        "street1" => letters(rng, 15..=40),
        "street2" => letters(rng, 15..=40),
        "city" => letters(rng, 4..=30),
        "state" => letters(rng, 2..=20),
        "zip" => digits(rng, 5..=10),
        "country" => rng.random_range(1..=COUNTRIES),
    ]
}

fn numbers_after(page: &str, marker: &str) -> Vec<i32> {
    page.split(marker).skip(1).filter_map(|rest| rest.split('"').next()?.parse().ok()).collect()
}
