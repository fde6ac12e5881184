"""The small functions that are built into every kernel, in LLVM's language: for numpy's arrays, and for memory."""

import numpy as np

_HEAD = f"[{object.__basicsize__} x i8]"  # of every Python object
_KEEP_ORDER = 2
_ALIGNED_FROM = 2048  # bytes: a larger array begins a line of the processor's cache

# The fields are those of numpy's PyArrayObject and PyArray_Descr, and of numba's array.
ARRAYS = f"""
%ndarray = type {{ {_HEAD}, ptr, i32, ptr, ptr, ptr, ptr, i32 }}  ; data, ndim, shape, strides, base, dtype, flags
%dtype = type {{ {_HEAD}, ptr, i8, i8, i8, i8, i32 }}  ; scalar type, kind, char, byte order, flags, number
%native = type {{ ptr, ptr, i64, i64, ptr, [0 x i64] }}  ; owner, parent, size, item size, data, shape and strides

@ppprtk_PyArray_Type = external global i8
declare ptr @ppprtk_PyArray_New(ptr, i32, ptr, i32, ptr, ptr, i32, i32, ptr)
declare ptr @ppprtk_PyArray_NewCopy(ptr, i32)
declare i32 @ppprtk_PyArray_SetBaseObject(ptr, ptr)
declare ptr @PyCapsule_New(ptr, ptr, ptr)
declare ptr @PyCapsule_GetPointer(ptr, ptr)
declare void @Py_IncRef(ptr)
declare void @Py_DecRef(ptr)

; Whether an ndarray has this type of element, number of dimensions and flags, in the machine's byte order.
define i32 @ppprtk_array_is(ptr %array, i32 %number, i32 %ndim, i32 %mask, i32 %flags) noinline {{
  %ndim.at = getelementptr %ndarray, ptr %array, i32 0, i32 2
  %dtype.at = getelementptr %ndarray, ptr %array, i32 0, i32 6
  %flags.at = getelementptr %ndarray, ptr %array, i32 0, i32 7
  %dtype = load ptr, ptr %dtype.at
  %order.at = getelementptr %dtype, ptr %dtype, i32 0, i32 4
  %number.at = getelementptr %dtype, ptr %dtype, i32 0, i32 6
  %its.ndim = load i32, ptr %ndim.at
  %its.flags = load i32, ptr %flags.at
  %its.order = load i8, ptr %order.at
  %its.number = load i32, ptr %number.at
  %masked = and i32 %its.flags, %mask
  %ndim.fits = icmp eq i32 %its.ndim, %ndim
  %flags.fit = icmp eq i32 %masked, %flags
  %order.fits = icmp ne i8 %its.order, {ord(np.dtype(float).newbyteorder().byteorder)}
  %number.fits = icmp eq i32 %its.number, %number
  %layout.fits = and i1 %ndim.fits, %flags.fit
  %dtype.fits = and i1 %order.fits, %number.fits
  %fits = and i1 %layout.fits, %dtype.fits
  %answer = zext i1 %fits to i32
  ret i32 %answer
}}

; An ndarray on a kernel's result. It takes over the result's memory, or keeps alive the argument that it is a view of.
define ptr @ppprtk_to_ndarray(ptr %native, i32 %number, i32 %ndim, i32 %flags) noinline {{
  %parent.at = getelementptr %native, ptr %native, i32 0, i32 1
  %data.at = getelementptr %native, ptr %native, i32 0, i32 4
  %shape = getelementptr %native, ptr %native, i32 0, i32 5, i32 0
  %strides = getelementptr %native, ptr %native, i32 0, i32 5, i32 %ndim
  %owner = load ptr, ptr %native
  %parent = load ptr, ptr %parent.at
  %data = load ptr, ptr %data.at
  %array = call ptr @ppprtk_PyArray_New(
    ptr @ppprtk_PyArray_Type, i32 %ndim, ptr %shape, i32 %number, ptr %strides, ptr %data, i32 0, i32 %flags, ptr null)
  %has.failed = icmp eq ptr %array, null
  %is.owned = icmp ne ptr %owner, null
  %is.view = icmp ne ptr %parent, null
  br i1 %has.failed, label %done, label %made
made:
  br i1 %is.owned, label %owned, label %borrowed
owned:
  %capsule = call ptr @PyCapsule_New(ptr %owner, ptr null, ptr @release)
  call i32 @ppprtk_PyArray_SetBaseObject(ptr %array, ptr %capsule)
  br label %done
borrowed:
  br i1 %is.view, label %view, label %unknown
view:
  call void @Py_IncRef(ptr %parent)
  call i32 @ppprtk_PyArray_SetBaseObject(ptr %array, ptr %parent)
  br label %done
unknown:
  %copy = call ptr @ppprtk_PyArray_NewCopy(ptr %array, i32 {_KEEP_ORDER})
  call void @Py_DecRef(ptr %array)
  ret ptr %copy
done:
  ret ptr %array
}}

define internal void @release(ptr %capsule) {{
  %owner = call ptr @PyCapsule_GetPointer(ptr %capsule, ptr null)
  call void @NRT_decref(ptr %owner)
  ret void
}}
"""


def memory(releases_gil: bool) -> str:
    """Return the functions with which compiled code makes and frees arrays, in place of numba's.

    An array that a kernel makes is seen by no other thread until it is returned, so its count needs no atomic steps.
    And Python's allocator is faster than the C library's, if the kernel holds the GIL.
    """
    allocator = "PyMem_Raw" if releases_gil else "PyMem_"
    return f"""
%owner = type {{ i64, ptr }}  ; the count of references, and the data, which follow

declare ptr @{allocator}Malloc(i64)
declare void @{allocator}Free(ptr)
declare ptr @llvm.ptrmask.p0.i64(ptr, i64)

define noalias ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) noinline {{
  %is.large = icmp uge i64 %size, {_ALIGNED_FROM}
  %ahead = select i1 %is.large, i64 80, i64 16
  %mask = select i1 %is.large, i64 -64, i64 -1
  %total = add i64 %size, %ahead
  %owner = call ptr @{allocator}Malloc(i64 %total)
  %has.failed = icmp eq ptr %owner, null
  br i1 %has.failed, label %done, label %made
made:
  %latest = getelementptr i8, ptr %owner, i64 %ahead
  %data = call ptr @llvm.ptrmask.p0.i64(ptr %latest, i64 %mask)
  %data.at = getelementptr %owner, ptr %owner, i32 0, i32 1
  store i64 1, ptr %owner
  store ptr %data, ptr %data.at
  br label %done
done:
  ret ptr %owner
}}

define void @NRT_Free(ptr %block) {{
  call void @{allocator}Free(ptr %block)
  ret void
}}

define ptr @NRT_MemInfo_data_fast(ptr %owner) {{
  %data.at = getelementptr %owner, ptr %owner, i32 0, i32 1
  %data = load ptr, ptr %data.at
  ret ptr %data
}}

define void @NRT_incref(ptr %owner) noinline {{
  %is.borrowed = icmp eq ptr %owner, null
  br i1 %is.borrowed, label %done, label %count
count:
  %before = load i64, ptr %owner
  %after = add i64 %before, 1
  store i64 %after, ptr %owner
  br label %done
done:
  ret void
}}

define void @NRT_decref(ptr %owner) noinline {{
  %is.borrowed = icmp eq ptr %owner, null
  br i1 %is.borrowed, label %done, label %count
count:
  %before = load i64, ptr %owner
  %after = sub i64 %before, 1
  store i64 %after, ptr %owner
  %is.last = icmp eq i64 %after, 0
  br i1 %is.last, label %free, label %done
free:
  call void @{allocator}Free(ptr %owner)
  br label %done
done:
  ret void
}}
"""
