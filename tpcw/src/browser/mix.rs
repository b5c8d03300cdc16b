//! The interactions, and how likely each is to follow another.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use rand::Rng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Interaction {
    Home,
    NewProducts,
    BestSellers,
    ProductDetail,
    SearchRequest,
    SearchResults,
    ShoppingCart,
    CustomerRegistration,
    BuyRequest,
    BuyConfirm,
    OrderInquiry,
    OrderDisplay,
    AdminRequest,
    AdminConfirm,
}

impl Interaction {
    pub fn writes(self) -> bool {
        matches!(
            self,
            Self::ShoppingCart | Self::BuyRequest | Self::BuyConfirm | Self::AdminConfirm
        )
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum Mix {
    Browsing,
    Shopping,
    Ordering,
}

pub struct Transitions(BTreeMap<Interaction, (Vec<Interaction>, WeightedIndex<f64>)>);

impl Transitions {
    pub fn of(mix: Mix) -> Result<Self> {
        type Table = BTreeMap<Interaction, BTreeMap<Interaction, f64>>;
        let mut all: BTreeMap<Mix, Table> =
            serde_json::from_str(include_str!("../../transitions.json"))?;
        let rows = all.remove(&mix).context("the mix has no table")?.into_iter();
        let rows = rows.map(|(from, to)| {
            Ok((from, (to.keys().copied().collect(), WeightedIndex::new(to.values())?)))
        });
        Ok(Self(rows.collect::<Result<_>>()?))
    }

    pub fn interactions(&self) -> impl Iterator<Item = Interaction> {
        self.0.keys().copied()
    }

    pub fn after(&self, last: Interaction, rng: &mut impl Rng) -> Interaction {
        self.0.get(&last).map_or(Interaction::Home, |(next, weights)| next[weights.sample(rng)])
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn a_long_walk_gives_the_published_shares() {
        let shares =
            [(Mix::Browsing, 29.0, 0.69), (Mix::Shopping, 16.0, 1.2), (Mix::Ordering, 9.12, 10.18)];
        for (mix, home, buy_confirm) in shares {
            let (transitions, mut rng) = (Transitions::of(mix).unwrap(), StdRng::seed_from_u64(1));
            assert_eq!(transitions.interactions().count(), 14);
            let walk = std::iter::successors(Some(Interaction::Home), |&last| {
                Some(transitions.after(last, &mut rng))
            });
            let walk: Vec<_> = walk.take(200_000).collect();
            for (interaction, percent) in
                [(Interaction::Home, home), (Interaction::BuyConfirm, buy_confirm)]
            {
                let share = walk.iter().filter(|&&it| it == interaction).count() as f64 / 2000.0;
                assert!((share / percent - 1.0).abs() < 0.06, "{mix:?}: {share}% {interaction:?}");
            }
        }
    }
}
