// How Python calls a kernel. library.py is the other half.
//
// A kernel is a function whose first parameter is the thread pool. Its other parameters are read
// from a tuple of arrays and numbers, and their number and their types are checked.

#pragma once

#include <cstdint>
#include <cstring>
#include <deque>
#include <new>
#include <tuple>
#include <type_traits>

#include "python_api.h"
#include "thread_pool.h"

#ifdef _WIN32
#define VISIBLE extern "C" __declspec(dllexport)
#else
#define VISIBLE extern "C" __attribute__((visibility("default")))
#endif

// Makes a kernel callable from Python, under its own name.
#define EXPORT(kernel)                                                              \
    VISIBLE int call_##kernel(ThreadPool* pool, PyObject* arguments, i64* result) { \
        return binding::call(kernel, *pool, arguments, *result);                    \
    }

namespace binding {

enum Status { DONE, OUT_OF_MEMORY, WRONG_ARGUMENTS };

struct WrongArguments {};

// Hands out the arguments in order. Nested tuples only group them, so they are flattened.
class Reader {
public:
    explicit Reader(PyObject* arguments) { flatten(arguments); }
    ~Reader() {
        for (PyBuffer& buffer : buffers_) python.release_buffer(&buffer);
    }

    bool is_finished() const { return taken_ == values_.size(); }

    template <class T>
    T number() {
        T value =
            std::is_integral_v<T> ? (T)python.as_integer(take()) : (T)python.as_double(take());
        if (python.error_occurred()) throw WrongArguments();
        return value;
    }

    template <class T>
    Array<T> array() {
        int flags =
            PyBuffer::CONTIGUOUS_WITH_FORMAT | (std::is_const_v<T> ? 0 : PyBuffer::WRITABLE);
        PyBuffer& buffer = buffers_.emplace_back();
        if (python.get_buffer(take(), &buffer, flags)) throw WrongArguments();
        // These are the letters of Python's module `struct`. A flag counts as a byte.
        const char* letters = std::is_floating_point_v<T> ? "d"
                              : std::is_signed_v<T>       ? "ilq"
                                                          : "B?";
        bool has_type = buffer.item_bytes == sizeof(T) && std::strchr(letters, buffer.format[0]);
        if (!has_type || (std::uintptr_t)buffer.data % alignof(T)) throw WrongArguments();
        return {(T*)buffer.data, (i64)(buffer.bytes / sizeof(T))};
    }

private:
    void flatten(PyObject* value) {
        if (!python.is_instance(value, python.tuple_type)) return values_.push_back(value);
        for (i64 at = 0, size = python.tuple_size(value); at < size; ++at) {
            flatten(python.tuple_item(value, at));
        }
    }

    PyObject* take() {
        if (is_finished()) throw WrongArguments();
        return values_[taken_++];
    }

    std::vector<PyObject*> values_;
    size_t taken_ = 0;
    std::deque<PyBuffer> buffers_;  // They keep the arrays in place.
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
            return reader.number<T>();
        } else if constexpr (requires { T{fields..., NextField{reader}}; }) {
            return from(reader, fields..., NextField{reader});
        } else {
            return T{fields...};
        }
    }
};

template <class T>
struct Read<Array<T>> {
    static Array<T> from(Reader& reader) { return reader.array<T>(); }
};

// A vector comes as its length, and then its items.
template <class T>
struct Read<std::vector<T>> {
    static std::vector<T> from(Reader& reader) {
        std::vector<T> items(reader.number<i64>());
        for (T& item : items) item = Read<T>::from(reader);
        return items;
    }
};

// Other Python threads run while a kernel does.
template <class Work>
Status without_gil(Work work) {
    void* thread_state = python.release_gil();
    Status status = DONE;
    try {
        work();
    } catch (const std::exception&) {  // Allocation is all that can fail.
        status = OUT_OF_MEMORY;
    }
    python.take_gil(thread_state);
    return status;
}

template <class Result, class... Parameters>
Status call(Result (*kernel)(ThreadPool&, Parameters...), ThreadPool& pool, PyObject* values,
            i64& result) {
    try {
        Reader reader(values);
        std::tuple<ThreadPool&, Parameters...> arguments{pool, Read<Parameters>::from(reader)...};
        if (!reader.is_finished()) return WRONG_ARGUMENTS;
        Status status = without_gil([&] {
            if constexpr (std::is_void_v<Result>) {
                std::apply(kernel, arguments);
            } else {
                result = std::apply(kernel, arguments);
            }
        });
        if (status != DONE) pool.drop_tables();
        return status;
    } catch (const WrongArguments&) {
        python.clear_error();
        return WRONG_ARGUMENTS;
    } catch (const std::bad_alloc&) {
        return OUT_OF_MEMORY;
    }
}

}  // namespace binding
