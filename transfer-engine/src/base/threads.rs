//! Keeps blocking work off the async threads.

/// Runs blocking work off the async threads. A panic in it goes on in the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this future too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Runs `here` on this thread and `there` on another, and waits for both.
pub(crate) fn side_by_side<A, B: Send>(
    here: impl FnOnce() -> A,
    there: impl FnOnce() -> B + Send,
) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = scope.spawn(there);
        let first = here();
        (first, thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Runs `give` on this thread, while `take` gets what it gives on another. After an error of `take`,
/// the rest is dropped.
pub(crate) fn handing_over<T: Send, E: Send>(
    give: impl FnOnce(&mut dyn FnMut(T)) -> Result<(), E>,
    take: impl FnMut(T) -> Result<(), E> + Send,
) -> Result<(), E> {
    const BATCH: usize = 256;
    let (sender, batches) = std::sync::mpsc::sync_channel::<Vec<T>>(4);
    let give_all = move || {
        let mut batch = Vec::new();
        let given = give(&mut |item| {
            batch.push(item);
            if batch.len() == BATCH {
                let _ = sender.send(std::mem::take(&mut batch));
            }
        });
        let _ = sender.send(batch);
        given
    };
    let (given, taken) =
        side_by_side(give_all, || batches.into_iter().flatten().try_for_each(take));
    given.and(taken)
}
