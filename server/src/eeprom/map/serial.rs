//! A unit's serial number, as ASCII text in its EEPROM.

#[derive(Debug)]
pub(in crate::eeprom) struct Serial {
    /// Each copy's first byte.
    pub at: Vec<usize>,
    pub length: usize,
    /// What follows a shorter serial.
    pub pad: u8,
}

impl Serial {
    /// Nothing if the bytes there are empty, or are not text.
    pub fn read(&self, at: usize, contents: &[u8]) -> Option<String> {
        let bytes = &contents[at..][..self.length];
        let last = bytes.iter().rposition(|byte| ![self.pad, b' ', 0x00, 0xff].contains(byte))?;
        let text = str::from_utf8(&bytes[..=last]).ok();
        text.filter(|text| is_plain(text)).map(str::to_owned)
    }

    pub(super) fn store(&self, serial: &str, contents: &mut [u8]) -> Result<(), String> {
        let bytes = self.encode(serial)?;
        self.at.iter().for_each(|&at| contents[at..][..self.length].copy_from_slice(&bytes));
        Ok(())
    }

    pub(super) fn encode(&self, serial: &str) -> Result<Vec<u8>, String> {
        if serial.len() > self.length || !is_plain(serial) {
            let length = self.length;
            return Err(format!(
                "the map has room for {length} ASCII letters, so not for `{serial}`"
            ));
        }
        let mut bytes = serial.as_bytes().to_vec();
        bytes.resize(self.length, self.pad);
        Ok(bytes)
    }
}

fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ')
}
