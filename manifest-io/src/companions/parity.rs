//! How much parity a seal has.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The size of a seal's parity, as a share of the data: from 0 to 100 percent, in hundredths.
///
/// ```
/// use manifest_io::companions::Parity;
/// assert_eq!("3%".parse::<Parity>()?, Parity::default());
/// assert_eq!("1.5".parse::<Parity>()?.to_string(), "1.5%");
/// assert!("101".parse::<Parity>().is_err() && "0.001".parse::<Parity>().is_err());
/// # Ok::<(), manifest_io::companions::InvalidParity>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Parity {
    hundredths: u16,
}

/// A number or a text that is no [`Parity`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("use a percentage from 0 to 100, such as 3 or 1.5")]
#[non_exhaustive]
pub struct InvalidParity;

impl Parity {
    /// No parity. The seal can then prove, but not heal.
    pub const NONE: Self = Self { hundredths: 0 };

    /// This parity, and then ever smaller ones, for a drive that is short of room.
    pub fn and_smaller(self) -> impl Iterator<Item = Self> {
        let smaller = [300, 200, 150, 80, 0].map(|hundredths| Self { hundredths });
        std::iter::once(self).chain(smaller.into_iter().filter(move |other| *other < self))
    }

    /// In hundredths of a percent.
    pub fn hundredths(self) -> u32 {
        self.hundredths.into()
    }
}

impl Default for Parity {
    /// Three percent.
    fn default() -> Self {
        Self { hundredths: 300 }
    }
}

impl TryFrom<f64> for Parity {
    type Error = InvalidParity;

    fn try_from(percent: f64) -> Result<Self, InvalidParity> {
        if percent != 0.0 && !(0.01..=100.0).contains(&percent) {
            return Err(InvalidParity);
        }
        Ok(Self { hundredths: (percent * 100.0).round() as u16 })
    }
}

impl From<Parity> for f64 {
    fn from(parity: Parity) -> Self {
        Self::from(parity.hundredths) / 100.0
    }
}

impl FromStr for Parity {
    type Err = InvalidParity;

    fn from_str(text: &str) -> Result<Self, InvalidParity> {
        let number = text.strip_suffix('%').unwrap_or(text);
        number.parse::<f64>().map_err(|_| InvalidParity)?.try_into()
    }
}

impl fmt::Display for Parity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", f64::from(*self))
    }
}
