//! Credentials that expire, kept fresh through a job of any length.
//!
//! A credential is renewed well before its end. If that fails, the old one stays in use, and only
//! the store decides when it is no longer good. The job then hears why it could not be renewed, and
//! not that it is wrong.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use transfer_engine::backend::{BackendError, ErrorKind, Result, async_trait};

const MARGIN: Duration = Duration::from_secs(300);
const SHORTEST_USE: Duration = Duration::from_millis(500);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

#[async_trait]
pub(crate) trait Issuer<T>: Send + Sync {
    /// An error is [`ErrorKind::Denied`] if asking again would not help.
    async fn issue(&self) -> Result<Issued<T>>;
}

pub(crate) struct Issued<T> {
    pub credential: Arc<T>,
    /// By the wall clock, which goes on while the machine sleeps. `None` is never.
    pub renew_at: Option<SystemTime>,
}

impl<T> Issued<T> {
    pub fn until(credential: T, expiry: Option<SystemTime>) -> Self {
        let now = SystemTime::now();
        let renew_at = expiry.map(|expiry| {
            let life = expiry.duration_since(now).unwrap_or_default();
            now + life.saturating_sub(MARGIN).max(life / 2).max(SHORTEST_USE)
        });
        Self { credential: Arc::new(credential), renew_at }
    }
}

pub(crate) struct Renewing<T> {
    issuer: Box<dyn Issuer<T>>,
    state: Mutex<State<T>>,
    /// Held by the one request that is renewing.
    renewal: tokio::sync::Mutex<()>,
}

struct State<T> {
    current: Option<Issued<T>>,
    has_had_one: bool,
    /// When and why the last renewal failed, if it did.
    failure: Option<(SystemTime, BackendError)>,
}

impl<T> Renewing<T> {
    pub fn new(issuer: impl Issuer<T> + 'static) -> Self {
        let state = Mutex::new(State { current: None, has_had_one: false, failure: None });
        Self { issuer: Box::new(issuer), state, renewal: tokio::sync::Mutex::new(()) }
    }

    pub async fn get(&self) -> Result<Arc<T>> {
        let asked_at = SystemTime::now();
        if let Some(credential) = self.state().fresh() {
            return Ok(credential);
        }
        let _renewing = match self.renewal.try_lock() {
            Ok(guard) => guard,
            Err(_) => {
                // An issuer that has failed once may now hang, and need not hold up everybody.
                if let Some(credential) = self.state().outlasting_a_failure() {
                    return Ok(credential);
                }
                self.renewal.lock().await
            }
        };
        {
            // Another request may have asked meanwhile.
            let state = self.state();
            match (state.fresh(), &state.failure) {
                (Some(credential), _) => return Ok(credential),
                (None, Some((when, error))) if *when > asked_at => return Err(error.clone()),
                _ => {}
            }
        }
        let issued = self.issuer.issue().await;
        self.state().note(issued)
    }

    /// Hears that the store has rejected `used`. Returns an error to report in place of the
    /// store's, if the cause is that it was not renewed in time.
    pub fn rejected(&self, used: &Arc<T>) -> Option<BackendError> {
        let mut state = self.state();
        let is_current = state.current.as_ref().is_some_and(|it| Arc::ptr_eq(&it.credential, used));
        match state.failure.clone() {
            Some((_, error)) => {
                if is_current {
                    state.current = None;
                }
                Some(error)
            }
            None if is_current => None,
            None => {
                Some(BackendError::new(ErrorKind::Transient, "the credential was just renewed"))
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> State<T> {
    fn fresh(&self) -> Option<Arc<T>> {
        let current = self.current.as_ref()?;
        let is_due = current.renew_at.is_some_and(|time| time <= SystemTime::now());
        if is_due { None } else { Some(current.credential.clone()) }
    }

    fn outlasting_a_failure(&self) -> Option<Arc<T>> {
        self.failure.as_ref()?;
        Some(self.current.as_ref()?.credential.clone())
    }

    fn note(&mut self, issued: Result<Issued<T>>) -> Result<Arc<T>> {
        let mut error = match issued {
            Ok(issued) => {
                let credential = issued.credential.clone();
                *self = Self { current: Some(issued), has_had_one: true, failure: None };
                return Ok(credential);
            }
            Err(error) => error,
        };
        // What has worked before is worth waiting for, whatever it says now.
        if self.has_had_one {
            let message = format!("the credential cannot be renewed: {error}");
            error = BackendError::new(ErrorKind::Unreachable, message);
        }
        let now = SystemTime::now();
        self.failure = Some((now, error.clone()));
        let current = self.current.as_mut().ok_or(error)?;
        current.renew_at = Some(now + PAUSE_AFTER_FAILURE);
        Ok(current.credential.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives these answers in turn, each due for renewal at once. `None` is a failure.
    struct Script(Mutex<std::vec::IntoIter<Option<u8>>>);

    #[async_trait]
    impl Issuer<u8> for Script {
        async fn issue(&self) -> Result<Issued<u8>> {
            let next = self.0.lock().unwrap().next().unwrap();
            let number = next.ok_or(BackendError::new(ErrorKind::Denied, "down"))?;
            Ok(Issued { credential: Arc::new(number), renew_at: Some(SystemTime::UNIX_EPOCH) })
        }
    }

    #[tokio::test]
    async fn an_old_credential_serves_until_the_store_rejects_it() {
        let answers = vec![None, Some(1), None, None, Some(2)];
        let renewing = Renewing::new(Script(Mutex::new(answers.into_iter())));
        assert_eq!(renewing.get().await.unwrap_err().kind(), ErrorKind::Denied);
        let first = renewing.get().await.unwrap();
        assert!(renewing.rejected(&first).is_none());
        for _ in 0..3 {
            assert_eq!(*renewing.get().await.unwrap(), 1);
        }
        assert_eq!(renewing.rejected(&first).unwrap().kind(), ErrorKind::Unreachable);
        assert!(renewing.get().await.unwrap_err().to_string().contains("cannot be renewed: down"));
        assert_eq!(*renewing.get().await.unwrap(), 2);
        assert_eq!(renewing.rejected(&first).unwrap().kind(), ErrorKind::Transient);
    }
}
