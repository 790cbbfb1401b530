//! What a kernel of a hash is.

pub(super) const BLOCK: usize = 64;

/// The state of MD5.
pub(super) type Chain = [u32; 4];
pub(super) type Sha256State = [u32; 8];

/// Compresses several messages at once.
#[derive(Clone, Copy)]
pub(super) struct Kernel<State = Chain> {
    pub lanes: usize,
    /// Takes a state and an input for each lane. The inputs are whole blocks, all of one length.
    pub compress: fn(&mut [State], &[&[u8]]),
}

/// Kernels for one instruction set.
#[derive(Clone, Copy)]
pub(super) struct Family<State: 'static = Chain> {
    /// By rising width. Each is faster than the wider ones while it has lanes enough.
    pub narrow: &'static [Kernel<State>],
    pub wide: Kernel<State>,
}

/// SHA-256 of one message, by the `sha2` crate.
pub(super) const LONE_SHA256: Kernel<Sha256State> = Kernel {
    lanes: 1,
    compress: |states, inputs| {
        sha2::block_api::compress256(&mut states[0], inputs[0].as_chunks().0)
    },
};
