//! What a kernel of MD5 is.

pub(super) const BLOCK: usize = 64;

pub(super) type Chain = [u32; 4];

/// Compresses several messages at once.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    pub lanes: usize,
    /// Takes a state and an input for each lane. The inputs are whole blocks, all of one length.
    pub compress: fn(&mut [Chain], &[&[u8]]),
}

/// Kernels for one instruction set.
#[derive(Clone, Copy)]
pub(super) struct Family {
    /// By rising width. Each is faster than the wider ones while it has lanes enough.
    pub narrow: &'static [Kernel],
    pub wide: Kernel,
}
