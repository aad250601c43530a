//! Checking passwords against their salted hashes.

use std::collections::HashMap;

use argon2::Argon2;
use argon2::password_hash::{PasswordHash, PasswordHasher, PasswordVerifier, SaltString};
use parking_lot::Mutex;
use proclib::{Name, User};
use sha2::{Digest, Sha256};

pub(crate) struct Passwords {
    hashes: HashMap<Name, String>,
    /// An IMS Connect client sends its password with every request, and a hash is slow on purpose.
    /// So the last that was right is remembered, as a quick hash with a secret of this process.
    remembered: Mutex<HashMap<Name, [u8; 32]>>,
    secret: [u8; 32],
    /// One slow hash runs at a time, which bounds both the memory and the rate of guesses.
    turn: Mutex<()>,
}

/// A password as a `[[user]]` has it: hashed by Argon2id, with a new salt.
pub fn hash_password(password: &[u8]) -> Result<String, String> {
    let salt = SaltString::encode_b64(&cf_emulator::random_bytes::<16>());
    let hash =
        salt.and_then(|salt| Ok(Argon2::default().hash_password(password, &salt)?.to_string()));
    hash.map_err(|error| error.to_string())
}

impl Passwords {
    pub(crate) fn of(users: &[User]) -> Result<Self, String> {
        if let Some(user) = users.iter().find(|user| {
            !PasswordHash::new(&user.password).is_ok_and(|parsed| parsed.hash.is_some())
        }) {
            return Err(format!(
                "the `password` of user {} is not a whole hash\n  help: write what `sharedq password` prints",
                user.name
            ));
        }
        let hashes = users.iter().map(|user| (user.name, user.password.clone())).collect();
        Ok(Self {
            hashes,
            remembered: Mutex::default(),
            secret: cf_emulator::random_bytes(),
            turn: Mutex::default(),
        })
    }

    pub(crate) fn is_right(&self, user: Name, password: &[u8]) -> bool {
        let quick: [u8; 32] =
            Sha256::new().chain_update(self.secret).chain_update(password).finalize().into();
        let is_remembered = || self.remembered.lock().get(&user) == Some(&quick);
        if is_remembered() {
            return true;
        }
        let _turn = self.turn.lock();
        // An unknown user takes as long as a known one.
        let hash = self
            .hashes
            .get(&user)
            .or(self.hashes.values().next())
            .and_then(|hash| PasswordHash::new(hash).ok());
        let fits = is_remembered()
            || hash.is_some_and(|hash| Argon2::default().verify_password(password, &hash).is_ok());
        let is_right = fits && self.hashes.contains_key(&user);
        if is_right {
            self.remembered.lock().insert(user, quick);
        } else {
            tracing::warn!("a sign-on of user {user} is refused");
        }
        is_right
    }
}
