//! The numbers that tell shipments, drives and versions apart. Each is written in hex.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use manifest_core::Md5;
use serde::{Deserialize, Serialize};

macro_rules! hex_number {
    ($(#[$doc:meta])* $name:ident, $digits:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub u64);

        impl $name {
            pub const DIGITS: usize = $digits;
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:01$x}", self.0, Self::DIGITS)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = ParseIntError;

            fn try_from(text: String) -> Result<Self, ParseIntError> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(number: $name) -> Self {
                number.to_string()
            }
        }
    };
}

hex_number! {
    /// A random number that the drives of one shipment share.
    ShipmentId, 16
}

hex_number! {
    /// Tells a drive from all others. Its id cannot, since many disks get the same one.
    DriveKey, 16
}

hex_number! {
    /// Tells a version from the others of its name.
    VersionId, 12
}

hex_number! {
    /// A hash that is only ever compared with another.
    Token, 16
}

impl DriveKey {
    /// The key of a drive whose manifest gives none.
    pub fn of_manifest(md5: Md5) -> Self {
        Self(leading(md5))
    }
}

impl VersionId {
    pub fn of_file(drive: DriveKey, digest: Md5) -> Self {
        Self::of(drive.0, digest)
    }

    /// A link is on many drives, so its shipment takes the drive's part.
    pub fn of_link(shipment: ShipmentId, digest: Md5) -> Self {
        Self::of(shipment.0, digest)
    }

    fn of(holder: u64, digest: Md5) -> Self {
        Self(leading(Md5::of(&[&holder.to_be_bytes()[..], digest.as_bytes()].concat())) >> 16)
    }
}

fn leading(md5: Md5) -> u64 {
    (u128::from_be_bytes(*md5.as_bytes()) >> 64) as u64
}
