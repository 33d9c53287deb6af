//! Statements in encodings other than UTF-8.

use std::borrow::Cow;

use encoding_rs::Encoding;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Codec {
    #[default]
    Utf8,
    Known(&'static Encoding),
    /// One character per byte. That is Latin-1, and keeps the structure of any encoding whose
    /// multi-byte characters hold no ASCII byte.
    Bytes,
}

impl Codec {
    pub fn named(name: &str) -> Codec {
        let label = match name {
            "UTF8" | "SQL_ASCII" => return Codec::Utf8,
            "LATIN2" | "LATIN3" | "LATIN4" | "LATIN6" | "GBK" | "GB18030" | "BIG5" | "SJIS" => name.into(),
            "SHIFT_JIS_2004" => "sjis".into(),
            "LATIN7" => "iso-8859-13".into(),
            "LATIN8" => "iso-8859-14".into(),
            "LATIN9" => "iso-8859-15".into(),
            "LATIN10" => "iso-8859-16".into(),
            "KOI8R" => "koi8-r".into(),
            "KOI8U" => "koi8-u".into(),
            "WIN866" => "ibm866".into(),
            "EUC_CN" => "gbk".into(),
            "UHC" => "euc-kr".into(),
            _ => name.replace("WIN", "windows-").replace('_', "-"),
        };
        Encoding::for_label(label.as_bytes()).map_or(Codec::Bytes, Codec::Known)
    }

    /// `None` unless encoding the text gives the same bytes back.
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        match self {
            Codec::Known(encoding) => encoding
                .decode_without_bom_handling_and_without_replacement(bytes)
                .filter(|text| self.encode(text).as_deref() == Some(bytes)),
            Codec::Bytes if !bytes.is_ascii() => Some(bytes.iter().copied().map(char::from).collect()),
            _ => std::str::from_utf8(bytes).ok().map(Cow::Borrowed),
        }
    }

    pub fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        match self {
            Codec::Known(encoding) => {
                Some(encoding.encode(text)).filter(|(_, _, lossy)| !lossy).map(|(bytes, ..)| bytes)
            }
            Codec::Bytes if !text.is_ascii() => text.chars().map(|c| u8::try_from(c).ok()).collect(),
            _ => Some(text.as_bytes().into()),
        }
    }
}
