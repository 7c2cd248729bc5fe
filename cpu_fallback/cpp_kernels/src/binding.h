// How Python calls a kernel. library.py is the other half.
//
// A kernel is a function whose first parameter is the thread pool. Python flattens the other
// arguments into a list of arrays and numbers, and this file checks their number and their types.
// No header of Python is needed, so one library serves every version of it.

#pragma once

#include <bit>
#include <new>
#include <tuple>
#include <type_traits>

#include "thread_pool.h"

#ifdef _WIN32
#define VISIBLE extern "C" __declspec(dllexport)
#else
#define VISIBLE extern "C" __attribute__((visibility("default")))
#endif

// Makes a kernel callable from Python, under its own name.
#define EXPORT(kernel)                                                                       \
    VISIBLE int call_##kernel(ThreadPool* pool, const char* bytes, int count, i64* result) { \
        return binding::call(kernel, *pool, {bytes, count}, *result);                        \
    }

namespace binding {

enum Status { DONE, OUT_OF_MEMORY, WRONG_ARGUMENTS };

struct Argument {
    i64 type;   // see `type_of`; negated for an array
    i64 value;  // the bits of a number, or the address of an array
    i64 size;
};

// NumPy's letter for the kind of number, and its bytes.
template <class T>
constexpr i64 type_of = (std::is_floating_point_v<T> ? 'f'
                         : std::is_signed_v<T>       ? 'i'
                                                     : 'u')
                            << 8 |
                        sizeof(T);

struct WrongArguments {};

struct Reader {
    const char* bytes;
    i64 remaining;

    Argument take(i64 type) {
        if (remaining-- <= 0) throw WrongArguments();
        Argument argument;
        std::copy_n(bytes, sizeof argument, (char*)&argument);
        bytes += sizeof argument;
        if (argument.type != type) throw WrongArguments();
        return argument;
    }
};

template <class T>
struct Read;

// Converts itself to the type of whichever field it initialises.
struct NextField {
    Reader& reader;

    template <class T>
    operator T() const {
        return Read<T>::from(reader);
    }
};

// A number is one argument. A struct is read field by field.
template <class T>
struct Read {
    static T from(Reader& reader, auto... fields) {
        if constexpr (std::is_arithmetic_v<T>) {
            return std::bit_cast<T>(reader.take(type_of<T>).value);
        } else if constexpr (requires { T{fields..., NextField{reader}}; }) {
            return from(reader, fields..., NextField{reader});
        } else {
            return T{fields...};
        }
    }
};

template <class T>
struct Read<Array<T>> {
    static Array<T> from(Reader& reader) {
        Argument argument = reader.take(-type_of<T>);
        return {(T*)argument.value, argument.size};
    }
};

// A list comes as its length, and then its items.
template <class T>
struct Read<std::vector<T>> {
    static std::vector<T> from(Reader& reader) {
        std::vector<T> items(Read<i64>::from(reader));
        for (T& item : items) item = Read<T>::from(reader);
        return items;
    }
};

template <class Result, class... Parameters>
Status call(Result (*kernel)(ThreadPool&, Parameters...), ThreadPool& pool, Reader reader,
            i64& result) {
    try {
        std::tuple<ThreadPool&, Parameters...> arguments{pool, Read<Parameters>::from(reader)...};
        if (reader.remaining) return WRONG_ARGUMENTS;
        if constexpr (std::is_void_v<Result>) {
            std::apply(kernel, arguments);
        } else {
            result = std::apply(kernel, arguments);
        }
        return DONE;
    } catch (const WrongArguments&) {
        return WRONG_ARGUMENTS;
    } catch (const std::exception&) {  // Allocation is all that can fail.
        pool.drop_tables();
        return OUT_OF_MEMORY;
    }
}

}  // namespace binding
