//! Calls an exported `TableMonitor` from Rust.
//!
//!     python -c "import gakde; gakde.load('monitor.json').export_c('.')"
//!     cc -O2 -fPIC -c model.c
//!     rustc examples/check.rs -Clink-arg=model.o -Clink-arg=-lm -Clink-arg=-lc
//!     ./check < rows.tsv
//!
//! Each line of input is a row, with tabs between its values, in the model's order. An empty value
//! is missing, and a time is in seconds. Each line of output is a p-value and a suspect column.

use std::ffi::{c_char, c_int, CStr, CString};

extern "C" {
    fn model_column_name(column: c_int) -> *const c_char;
    fn model_level(column: c_int, label: *const c_char) -> f64;
    fn model_p_value(row: *const f64, column: *mut c_int) -> f64;
}

fn cell(column: c_int, text: &str) -> f64 {
    if text.is_empty() {
        return f64::NAN;
    }
    let label = CString::new(text).expect("a value must not hold a NUL");
    let level = unsafe { model_level(column, label.as_ptr()) };
    // The level is infinite in a column of numbers, and stays so if the text is no number.
    if level.is_infinite() {
        text.parse().unwrap_or(level)
    } else {
        level
    }
}

fn main() {
    let n_columns = (0..).take_while(|&j| unsafe { !model_column_name(j).is_null() }).count();
    for line in std::io::stdin().lines() {
        let line = line.expect("the input must be UTF-8");
        let row: Vec<f64> = (0..).zip(line.split('\t')).map(|(j, text)| cell(j, text)).collect();
        assert_eq!(row.len(), n_columns, "a row must have a value for each column");
        let mut column = 0;
        let p_value = unsafe { model_p_value(row.as_ptr(), &mut column) };
        assert!(!p_value.is_nan(), "out of memory");
        let name = unsafe { CStr::from_ptr(model_column_name(column)) };
        println!("{p_value:e}\t{}", name.to_string_lossy());
    }
}
